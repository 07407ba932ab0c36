package disk

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

// afterPowerCuts runs some work on many disks, cuts their power, and returns each way in which the
// file "f" was left. A sector shows as its first byte.
func afterPowerCuts(t *testing.T, work func(m *Mount, path string) error) []string {
	found := map[string]bool{}
	for seed := range uint64(100) {
		synctest.Test(t, func(t *testing.T) {
			d, err := New(t.TempDir(), rand.New(rand.NewPCG(seed, 0)), time.Millisecond)
			m, path := d.Mount(nil), filepath.Join(d.Dir(), "f")
			if err = errors.Join(err, m.MkdirAll(d.Dir(), 0o700), work(m, path), d.CutPower()); err != nil {
				t.Fatalf("seed %d: %v", seed, err)
			}
			data, err := os.ReadFile(path)
			state := map[bool]string{true: "missing"}[err != nil]
			for sector := range slices.Chunk(data, sectorBytes) {
				state += fmt.Sprint(sector[0])
			}
			found[state] = true
		})
	}
	return slices.Sorted(maps.Keys(found))
}

// put writes two sectors.
func put(m *Mount, path string, value byte, sync bool) error {
	f, err := m.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	if _, err = f.Write(bytes.Repeat([]byte{value}, 2*sectorBytes)); err == nil && sync {
		err = f.Sync()
	}
	return errors.Join(err, f.Close())
}

func TestAPowerCutLosesAnyOfWhatWasNotSyncedAndNothingElse(t *testing.T) {
	if _, err := os.Stat("/proc/self/fd"); err != nil {
		t.Skip("the simulator needs Linux")
	}
	durable := func(m *Mount, path string) error {
		return errors.Join(put(m, path, 1, true), m.SyncDir(filepath.Dir(path)))
	}
	for name, tt := range map[string]struct {
		work func(m *Mount, path string) error
		want []string
	}{
		"all synced":           {durable, []string{"11"}},
		"its name not synced":  {func(m *Mount, path string) error { return put(m, path, 1, true) }, []string{"11", "missing"}},
		"overwritten unsynced": {func(m *Mount, path string) error { return errors.Join(durable(m, path), put(m, path, 2, false)) }, []string{"11", "12", "21", "22"}},
		"removed unsynced":     {func(m *Mount, path string) error { return errors.Join(durable(m, path), m.Remove(path)) }, []string{"11", "missing"}},
		"replaced unsynced": {func(m *Mount, path string) error {
			return errors.Join(durable(m, path), put(m, path+".tmp", 2, true), m.Rename(path+".tmp", path))
		}, []string{"11", "22"}},
	} {
		if got := afterPowerCuts(t, tt.work); !slices.Equal(got, tt.want) {
			t.Errorf("%s: got %q, want %q", name, got, tt.want)
		}
	}
}
