// Package disk is a machine's disk, with the time that it takes and the ways in which it fails.
//
// The files are real ones, since bolt maps its own into memory. The disk remembers how to undo each
// change that has not been synced. A power cut undoes any of a file's unsynced sectors, and any
// number of the last unsynced changes to each directory. Syncing a file does not sync its name.
package disk

import (
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"syscall"
	"time"
)

const sectorBytes = 512

// The failures of a disk.
var (
	ErrFailed = fmt.Errorf("a simulated %w", syscall.EIO)
	ErrFull   = fmt.Errorf("a simulated %w", syscall.ENOSPC)
)

// A Disk holds the data directory of one machine, and outlasts its processes.
type Disk struct {
	dir, attic string // the attic keeps files that an unsynced change has removed
	latency    time.Duration

	mu       sync.Mutex
	rand     *rand.Rand
	unsynced []*unsyncedFile
	names    []nameChange // oldest first
	changes  int          // that there have ever been
	locked   bool

	slowUntil, hungUntil, failsUntil, fullUntil time.Time
	slowBy                                      time.Duration
}

// An unsyncedFile has writes that a power cut may undo.
type unsyncedFile struct {
	file   *os.File // which stays good whatever becomes of its name
	info   fs.FileInfo
	writes []write // oldest first
}

type write struct {
	number         int
	offset, length int64
	old            []byte // what it overwrote, which is shorter if it grew the file
	oldSize        int64
}

type nameChange struct {
	number int
	dir    string
	undo   func() error
}

// New returns an empty disk under a real directory. A sync takes up to twice the latency.
func New(root string, r *rand.Rand, latency time.Duration) (*Disk, error) {
	d := &Disk{dir: filepath.Join(root, "data"), attic: filepath.Join(root, "attic"), latency: latency, rand: r}
	return d, d.Wipe()
}

// Dir returns the data directory.
func (d *Disk) Dir() string { return d.dir }

// Locked reports whether a process still has the directory.
func (d *Disk) Locked() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.locked
}

// Slow has each sync take up to so much longer, for a while.
func (d *Disk) Slow(by, duration time.Duration) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.slowBy, d.slowUntil = by, time.Now().Add(duration)
}

// Hang has no sync end for a while.
func (d *Disk) Hang(duration time.Duration) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.hungUntil = time.Now().Add(duration)
}

// Fail has every write and sync fail for a while, with ErrFailed.
func (d *Disk) Fail(duration time.Duration) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.failsUntil = time.Now().Add(duration)
}

// Fill has every write that needs more space fail for a while, with ErrFull.
func (d *Disk) Fill(duration time.Duration) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.fullUntil = time.Now().Add(duration)
}

func (d *Disk) syncTime() time.Duration {
	d.mu.Lock()
	defer d.mu.Unlock()
	most := 2 * d.latency
	if time.Now().Before(d.slowUntil) {
		most += d.slowBy
	}
	return max(time.Until(d.hungUntil), 0) + time.Duration(d.rand.Int64N(int64(most)+1))
}

// Wipe replaces the disk with an empty one.
func (d *Disk) Wipe() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.forget()
	return errors.Join(os.RemoveAll(d.dir), os.RemoveAll(d.attic), os.MkdirAll(d.attic, 0o700))
}

func (d *Disk) forget() {
	for _, u := range d.unsynced {
		_ = u.file.Close()
	}
	d.unsynced, d.names = nil, nil
}

// CutPower loses a random part of what has not been synced. No process may use the disk meanwhile.
func (d *Disk) CutPower() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	defer d.forget()
	var errs []error
	for _, u := range d.unsynced {
		errs = append(errs, u.tear(d.rand))
	}
	settled := map[string]bool{} // directories that have kept a later change, and so all earlier ones
	for _, change := range slices.Backward(d.names) {
		if settled[change.dir] = settled[change.dir] || d.rand.IntN(3) == 0; !settled[change.dir] {
			errs = append(errs, change.undo())
		}
	}
	return errors.Join(errs...)
}

// tear takes each sector back past none, some or all of the unsynced writes, and likewise the size.
func (u *unsyncedFile) tear(r *rand.Rand) error {
	loss := []float64{0, 0.1, 0.5, 1}[r.IntN(4)]
	kept := map[int64]bool{} // sectors that hold a later write, and so all earlier ones
	for _, w := range slices.Backward(u.writes) {
		old := slices.Concat(w.old, make([]byte, w.length-int64(len(w.old))))
		for at := w.offset; at < w.offset+w.length; {
			sector := at / sectorBytes
			end := min((sector+1)*sectorBytes, w.offset+w.length)
			if kept[sector] = kept[sector] || r.Float64() >= loss; !kept[sector] {
				if _, err := u.file.WriteAt(old[at-w.offset:end-w.offset], at); err != nil {
					return err
				}
			}
			at = end
		}
	}
	if r.Float64() < loss {
		return u.file.Truncate(u.writes[r.IntN(len(u.writes))].oldSize)
	}
	return nil
}

// noteWrite comes before a write to a file. The caller holds d.mu.
func (d *Disk) noteWrite(f *os.File, offset int64, length int) error {
	info, err := f.Stat()
	if err != nil {
		return err
	} else if offset+int64(length) > info.Size() && time.Now().Before(d.fullUntil) {
		return ErrFull
	}
	u := d.find(info)
	if u == nil {
		own, err := os.OpenFile(fmt.Sprint("/proc/self/fd/", f.Fd()), os.O_RDWR, 0)
		if err != nil {
			return err
		}
		u = &unsyncedFile{file: own, info: info}
		d.unsynced = append(d.unsynced, u)
	}
	d.changes++
	w := write{d.changes, offset, int64(length), make([]byte, min(max(info.Size()-offset, 0), int64(length))), info.Size()}
	u.writes = append(u.writes, w)
	_, err = u.file.ReadAt(w.old, offset)
	return err
}

func (d *Disk) find(info fs.FileInfo) *unsyncedFile {
	if i := slices.IndexFunc(d.unsynced, func(u *unsyncedFile) bool { return os.SameFile(u.info, info) }); i >= 0 {
		return d.unsynced[i]
	}
	return nil
}

// noteSynced makes the writes to a file last, up to the one with this number. The caller holds d.mu.
func (d *Disk) noteSynced(info fs.FileInfo, last int) {
	u := d.find(info)
	if u == nil {
		return
	}
	u.writes = slices.DeleteFunc(u.writes, func(w write) bool { return w.number <= last })
	if len(u.writes) == 0 {
		_ = u.file.Close()
		d.unsynced = slices.DeleteFunc(d.unsynced, func(other *unsyncedFile) bool { return other == u })
	}
}

// noteName comes before a change that gives a path another file, or none. Undoing it first calls
// moveBack, and then restores the file that was there. The caller holds d.mu.
func (d *Disk) noteName(path string, moveBack func() error) error {
	d.changes++
	saved := filepath.Join(d.attic, fmt.Sprint(d.changes))
	err := os.Link(path, saved)
	existed := err == nil
	if !existed && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	d.names = append(d.names, nameChange{d.changes, filepath.Dir(path), func() error {
		if err := moveBack(); err != nil || !existed {
			return err
		}
		return os.Rename(saved, path)
	}})
	return nil
}
