package store

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/internal/host"
	"github.com/zraft/zraft/internal/resp/resptest"
)

func openWithJournal(t *testing.T) *Store {
	s := open(t, t.TempDir())
	must(t, s.RaiseLevel(2))
	return s
}

// crashed returns a copy of the directory as it is now, whose journal has been changed.
func crashed(t *testing.T, s *Store, change func(journal []byte) []byte) string {
	t.Helper()
	dir := t.TempDir()
	s.db.writing.Lock()
	defer s.db.writing.Unlock()
	must(t, os.CopyFS(dir, os.DirFS(s.dir)))
	must(t, os.WriteFile(filepath.Join(dir, journalFile), change(journalOf(t, s)), 0o600))
	return dir
}

func journalOf(t *testing.T, s *Store) []byte {
	t.Helper()
	data, err := os.ReadFile(filepath.Join(s.dir, journalFile))
	must(t, err)
	return data
}

// Through laps, truncations and trims, a crash in the middle of a write loses only that write.
func TestAJournalKeepsAllButATornRecord(t *testing.T) {
	rng, s := rand.New(rand.NewPCG(resptest.Seed(t), 0)), openWithJournal(t)
	add := func(term uint64, size int) {
		_, last := s.Log.Bounds()
		must(t, s.Log.StoreLog(&raft.Log{Index: last + 1, Term: term, Data: bytes.Repeat([]byte{byte(rng.Uint32())}, size)}))
	}
	for term := range uint64(25) {
		for range 3 + rng.IntN(rng.IntN(300)+1) {
			add(term+1, rng.IntN(62<<10))
		}
		if _, last := s.Log.Bounds(); rng.IntN(3) == 0 {
			must(t, s.Log.DeleteRange(last-1, last))
		} else {
			must(t, takeSnapshot(t, s, last-2, term+1))
			must(t, s.Log.Trim(last-2))
		}
		without, before := describe(t, s), journalOf(t, s)
		add(term+1, rng.IntN(20_000))
		want, odds := describe(t, s), rng.IntN(3)
		dir := crashed(t, s, func(journal []byte) []byte {
			moved := s.Log.stored == s.Log.synced
			for at := 0; at < len(journal); at += sectorBytes {
				if old := before[at : at+sectorBytes]; !moved && rng.IntN(8) < odds && !bytes.Equal(old, journal[at:at+sectorBytes]) {
					copy(journal[at:], old)
					want = without
				}
			}
			return journal
		})
		must(t, s.Close())
		if s = open(t, dir); describe(t, s) != want {
			t.Fatalf("the log is %s, want %s", describe(t, s), want)
		}
	}
}

func TestDamageToAJournalIsNeverTakenForATear(t *testing.T) {
	s := openWithJournal(t)
	empty := journalOf(t, s)
	extend(t, s, 1, 1, 1)
	const middle, last = 2 * blockBytes, 3 * blockBytes
	for name, damage := range map[string]func([]byte) []byte{
		"a bit of the last record": func(j []byte) []byte { j[last+100] ^= 1; return j },
		"its sequence":             func(j []byte) []byte { j[last+7] ^= 4; return j },
		"all of it":                func(j []byte) []byte { clear(j[last : last+blockBytes]); return j },
		"a write that went astray": func(j []byte) []byte { copy(j[last:], j[middle:last]); return j },
		"a write that was lost":    func(j []byte) []byte { copy(j[middle:], empty[middle:last]); return j },
		"its tail":                 func(j []byte) []byte { return j[:last] },
	} {
		dir := crashed(t, s, damage)
		if _, err := Open(dir, host.Host{}, func(error) {}); err == nil || !strings.Contains(err.Error(), filepath.Join(dir, journalFile)+" is damaged") {
			t.Errorf("%s: got %v", name, err)
		}
	}
	dir := crashed(t, s, func(j []byte) []byte { return j })
	must(t, os.Remove(filepath.Join(dir, journalFile)))
	if _, err := Open(dir, host.Host{}, func(error) {}); err == nil {
		t.Error("a missing journal goes unnoticed")
	}
}

func TestAClosedStoreBeginsNoJournal(t *testing.T) {
	dir := t.TempDir()
	s := open(t, dir)
	must(t, s.Close())
	if err := s.RaiseLevel(2); !errors.Is(err, os.ErrClosed) {
		t.Errorf("got %v", err)
	}
	if _, err := os.Stat(filepath.Join(dir, journalFile)); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("the journal: %v", err)
	}
}
