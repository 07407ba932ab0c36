package store

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/internal/host"
	"github.com/zraft/zraft/snapshot"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T, dir string) *Store {
	t.Helper()
	s, err := Open(dir, host.Host{}, func(err error) { t.Fatal(err) })
	must(t, err)
	t.Cleanup(func() { _ = s.Close() })
	return s
}

func reopen(t *testing.T, s *Store) *Store {
	t.Helper()
	must(t, s.Close())
	return open(t, filepath.Dir(s.db.path))
}

// extend appends an entry of each term.
func extend(t *testing.T, s *Store, terms ...uint64) {
	t.Helper()
	for _, term := range terms {
		_, last := s.Log.Bounds()
		must(t, s.Log.StoreLog(&raft.Log{Index: last + 1, Term: term, Data: bytes.Repeat([]byte{byte(last)}, 200)}))
	}
}

func takeSnapshot(t *testing.T, s *Store, index, term uint64) error {
	t.Helper()
	sink, err := s.Snapshots.Create(1, index, term, raft.Configuration{}, 1, nil)
	must(t, err)
	w := snapshot.NewWriter(sink)
	w.Bytes([]byte("the state"))
	return errors.Join(w.Close(), sink.Close())
}

// describe lists the log as index/term.
func describe(t *testing.T, s *Store) string {
	t.Helper()
	var entries []string
	for index, last := s.Log.Bounds(); index <= last; index++ {
		var e raft.Log
		must(t, s.Log.GetLog(index, &e))
		entries = append(entries, fmt.Sprintf("%d/%d", e.Index, e.Term))
	}
	return strings.Join(entries, " ")
}

func checkLog(t *testing.T, s *Store, want string) *Store {
	t.Helper()
	before := describe(t, s)
	s = reopen(t, s)
	if after := describe(t, s); before != want || after != want {
		t.Errorf("log is %q, and %q when reopened; want %q", before, after, want)
	}
	return s
}

func TestTruncateAndTrim(t *testing.T) {
	s := open(t, t.TempDir())
	extend(t, s, 1, 1, 1, 1, 1)
	must(t, s.Log.DeleteRange(4, 5))
	extend(t, s, 2)
	s = checkLog(t, s, "1/1 2/1 3/1 4/2")
	if got := s.Log.BytesAfter(2); got != 2*(200+entryOverhead) || s.Log.Tail(got) != 3 {
		t.Errorf("two entries take %d bytes, which reach back to %d", got, s.Log.Tail(got))
	}
	must(t, takeSnapshot(t, s, 3, 1))
	must(t, s.Log.Trim(3))
	checkLog(t, s, "3/1 4/2")
}

func TestASnapshotFromTheLeaderClearsWhatMayBeWrong(t *testing.T) {
	for _, tt := range []struct {
		index, term uint64
		want        string
	}{
		{2, 1, "1/1 2/1 3/2 4/2"}, // it matches
		{9, 3, "9/3"},             // it lies past the end
		{4, 3, "4/3"},
		{3, 3, "3/3 4/2"}, // raft will overwrite the rest
	} {
		s := open(t, t.TempDir())
		extend(t, s, 1, 1, 2, 2)
		must(t, takeSnapshot(t, s, tt.index, tt.term))
		extend(t, checkLog(t, s, tt.want), 3)
	}
}

func TestAnOlderSnapshotNeverReplacesANewer(t *testing.T) {
	s := open(t, t.TempDir())
	extend(t, s, 1, 1)
	must(t, takeSnapshot(t, s, 9, 2))
	if takeSnapshot(t, s, 2, 1) == nil {
		t.Error("it was accepted")
	}
	if files, _ := os.ReadDir(s.Snapshots.dir); len(files) != 1 || checkLog(t, s, "9/2").Snapshots.Latest().Index != 9 {
		t.Errorf("the snapshots are %v", files)
	}
}

func TestHalfAVoteIsNoVote(t *testing.T) {
	s := open(t, t.TempDir())
	must(t, errors.Join(s.Stable.SetUint64([]byte(keyVoteTerm), 1), s.Stable.Set([]byte(keyCandidate), []byte("a"))))
	must(t, s.Stable.SetUint64([]byte(keyVoteTerm), 2))
	if r := reopen(t, s).Stable.current(); r.VoteTerm != 1 || string(r.Candidate) != "a" {
		t.Errorf("the vote is for %q in term %d", r.Candidate, r.VoteTerm)
	}
}

// contents is everything that a node would act on.
func contents(t *testing.T, s *Store) string {
	text := fmt.Sprint(s.Stable.current(), s.Snapshots.Latest())
	for index, last := s.Log.Bounds(); index <= last; index++ {
		var e raft.Log
		must(t, s.Log.GetLog(index, &e))
		if index >= s.Snapshots.Latest().Index {
			text += fmt.Sprintf("%d %d %d %x\n", e.Index, e.Term, e.Type, e.Data)
		}
	}
	return text
}

// Each file is damaged in many places, one at a time. The store must either
// refuse to open, naming the file, or be unaffected.
func TestDamageIsNeverTakenForData(t *testing.T) {
	dir := t.TempDir()
	s := open(t, dir)
	extend(t, s, slices.Repeat([]uint64{1}, 30)...)
	must(t, errors.Join(takeSnapshot(t, s, 5, 1), s.Log.Trim(5), s.Stable.SetUint64([]byte(keyTerm), 1)))
	want, paths := contents(t, s), []string{s.db.path, filepath.Join(s.Snapshots.dir, s.Snapshots.Latest().ID)}
	must(t, s.Close())

	for _, path := range paths {
		good, err := os.ReadFile(path)
		must(t, err)
		refused := 0
		try := func(what string, damaged []byte) {
			must(t, os.WriteFile(path, damaged, 0o600))
			s, err := Open(dir, host.Host{}, func(error) {})
			if err != nil {
				if refused++; !strings.Contains(err.Error(), path) {
					t.Fatalf("%s: the error does not name %s: %v", what, path, err)
				}
				return
			}
			defer s.Close()
			if contents(t, s) != want {
				t.Fatalf("%s in %s went unnoticed", what, path)
			}
		}
		for i := range len(bytes.TrimRight(good, "\x00")) {
			if i%os.Getpagesize() < 120 || i%61 == 0 { // page headers closely, the rest by sample
				changed := slices.Clone(good)
				changed[i] ^= 1 << (i / 7 % 8)
				try(fmt.Sprint("a change at byte ", i), changed)
			}
			if i%997 == 0 || i < 120 {
				try(fmt.Sprint("a cut at byte ", i), good[:i])
			}
		}
		if must(t, os.WriteFile(path, good, 0o600)); refused < 100 {
			t.Errorf("only %d kinds of damage to %s were refused", refused, path)
		}
	}
}

func TestAMissingFileIsNotAFreshStart(t *testing.T) {
	for _, name := range []string{databaseFile, snapshotsDir} {
		dir := t.TempDir()
		s := open(t, dir)
		extend(t, s, 1, 1, 1)
		must(t, errors.Join(takeSnapshot(t, s, 2, 1), s.Log.Trim(2), s.Close(), os.RemoveAll(filepath.Join(dir, name))))
		if _, err := Open(dir, host.Host{}, nil); err == nil || !strings.Contains(err.Error(), name+" is damaged") {
			t.Errorf("without %s: %v", name, err)
		}
	}
}

func TestEntriesThatAreSyncedLaterAreReadAtOnceAndNeverLost(t *testing.T) {
	s := open(t, t.TempDir())
	s.Log.SyncLaterIf(func([]*raft.Log) bool { return true })
	const n = 300
	var readers sync.WaitGroup
	readers.Go(func() { // as replication does, at the very end of the log
		for index := uint64(1); index <= n; {
			if s.Log.Has(index, 1) {
				index++
			}
		}
	})
	extend(t, s, slices.Repeat([]uint64{1}, n)...)
	readers.Wait()
	must(t, s.Log.DeleteRange(n, n))
	extend(t, s, 2)
	must(t, s.Log.Sync(n))
	var stored raft.Log
	if must(t, s.Log.db.load(n, &stored)); stored.Term != 2 || !reopen(t, s).Log.Has(n-1, 1) {
		t.Errorf("the last entry on disk has term %d, or one before it is missing", stored.Term)
	}
}

func TestTheCacheKeepsNothingThatWasTrimmed(t *testing.T) {
	s := open(t, t.TempDir())
	for range 20 {
		extend(t, s, 1, 1, 1)
		_, last := s.Log.Bounds()
		must(t, s.Log.Trim(last))
		if len(s.Log.cache) != 1 {
			t.Fatalf("the log has one entry, and its cache %d", len(s.Log.cache))
		}
	}
}

func TestAStartDeletesNoDirectoryThatSomeoneHasPutAmongTheSnapshots(t *testing.T) {
	dir := t.TempDir()
	must(t, open(t, dir).Close())
	kept := filepath.Join(dir, snapshotsDir, "copy"+tempSuffix, "data")
	must(t, os.MkdirAll(kept, 0o700))
	if s, err := OpenExisting(dir, host.Host{}); err == nil {
		t.Error("it opens, with", s.Close())
	}
	_, err := os.Stat(kept)
	must(t, err)
}
