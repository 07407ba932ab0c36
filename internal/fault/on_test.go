//go:build faults

package fault

import (
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"testing"
)

func TestANodesPointsIgnoreThoseOfTheProcess(t *testing.T) {
	defer func(old string) { path = old }(path)
	path = filepath.Join(t.TempDir(), "faults")
	if err := os.WriteFile(path, []byte("write=full\ncheck=off\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	broken := New(Hooks{
		At:        func(string) error { return syscall.EIO },
		Sabotaged: func(safeguard string) bool { return safeguard == "check" },
	})
	for name, tt := range map[string]struct {
		points    Points
		err       error
		sabotaged bool
	}{
		"the process":    {Points{}, syscall.ENOSPC, true},
		"a broken node":  {broken, syscall.EIO, true},
		"a healthy node": {New(Hooks{}), nil, false},
	} {
		if err, off := tt.points.At("write"), tt.points.Sabotaged("check"); !errors.Is(err, tt.err) || off != tt.sabotaged {
			t.Errorf("%s: got %v and %t", name, err, off)
		}
	}
}
