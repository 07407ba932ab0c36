package fsm

import (
	"bytes"
	"cmp"
	"fmt"
	"io"
	"iter"
	"math"
	"slices"

	"github.com/zraft/zraft/fsm/internal/keyspace"
	"github.com/zraft/zraft/internal/placement"
	"github.com/zraft/zraft/internal/slot"
	"github.com/zraft/zraft/snapshot"
)

// A backup is a stream that begins with a tag, which tells it from a node's snapshot. That
// of several shards is a bundle: it holds the backup of each, whole, in the order of their slots.

func backupTag(version uint16) string { return fmt.Sprint("zraft backup ", version) }

const (
	bundleTag   = "zraft shards 2"
	bundleLevel = 2
	chunkBytes  = 64 << 10
)

func readTag(r *snapshot.Reader) string {
	return string(r.Next(nil, min(r.Uvarint(), uint64(len(backupTag(math.MaxUint16))))))
}

// checkTag fails a stream that is not the backup of one shard.
func checkTag(r *snapshot.Reader, tag string) {
	if tag != backupTag(r.Version()) {
		r.Reject("it is not a backup in a format that this release knows")
	}
}

// WriteBackup writes the view as a backup.
func (v *View) WriteBackup(dst io.Writer) error {
	w, data := snapshot.NewVersionWriter(dst, uint16(v.level)), View{space: v.space}
	w.Bytes([]byte(backupTag(w.Version())))
	data.encode(w, false)
	return w.Close()
}

// JoinBackups writes one backup of all slots. Open returns the backup of the shard
// that has a slot now.
func JoinBackups(dst io.Writer, open func(slot int) (Slots, io.ReadCloser, error)) error {
	var w *snapshot.Writer
	for next := 0; next < slot.Count; {
		slots, part, err := open(next)
		if err != nil {
			return err
		}
		if slots == slot.All {
			_, err = io.Copy(dst, part)
			return cmp.Or(err, part.Close())
		} else if w == nil {
			w = newBundle(dst)
		}
		if err := cmp.Or(writePart(w, slots, part), part.Close()); err != nil {
			return err
		}
		next = slots.End
	}
	return closeBundle(w)
}

// CutBackup copies a backup without the parts that have none of these slots. That suits a restore
// under the rules that the backup was made under.
func CutBackup(dst io.Writer, src io.Reader, slots Slots) error {
	var start bytes.Buffer
	r := snapshot.NewReader(io.TeeReader(src, &start))
	whole := io.MultiReader(&start, src)
	if readTag(r) != bundleTag {
		_, err := io.Copy(dst, whole)
		return err
	}
	r, w := snapshot.NewReader(whole), newBundle(dst)
	readTag(r)
	for has, part := range parts(r) {
		if has.Overlaps(slots) {
			_ = writePart(w, has, part) // r or w has any failure
		}
	}
	return cmp.Or(r.Close(), closeBundle(w))
}

func newBundle(dst io.Writer) *snapshot.Writer {
	w := snapshot.NewVersionWriter(dst, bundleLevel)
	w.Bytes([]byte(bundleTag))
	return w
}

func writePart(w *snapshot.Writer, slots Slots, part io.Reader) error {
	chunks := beginPart(w, slots)
	_, err := io.Copy(chunks, part)
	return cmp.Or(err, chunks.Close())
}

// A partWriter writes one backup into a bundle.
type partWriter struct{ bundle *snapshot.Writer }

func beginPart(w *snapshot.Writer, slots Slots) partWriter {
	w.Uvarint(uint64(slots.End))
	w.Uvarint(uint64(slots.First))
	return partWriter{w}
}

func (w partWriter) Write(p []byte) (int, error) {
	for chunk := range slices.Chunk(p, chunkBytes) {
		w.bundle.Bytes(chunk)
	}
	return len(p), w.bundle.Err()
}

func (w partWriter) Close() error {
	w.bundle.Bytes(nil)
	return w.bundle.Err()
}

func closeBundle(w *snapshot.Writer) error {
	w.Uvarint(0)
	return w.Close()
}

// parts yields the backups in a bundle whose tag has been read.
func parts(r *snapshot.Reader) iter.Seq2[Slots, io.Reader] {
	return func(yield func(Slots, io.Reader) bool) {
		for end := r.Uvarint(); end != 0; end = r.Uvarint() {
			part := &partReader{bundle: r}
			if !yield(Slots{End: int(end), First: int(r.Uvarint())}, part) {
				return
			}
			_, _ = io.Copy(io.Discard, part) // r has any failure
		}
	}
}

type partReader struct {
	bundle *snapshot.Reader
	left   uint64 // of the chunk at hand
	ended  bool
}

func (r *partReader) Read(p []byte) (int, error) {
	if r.left == 0 && !r.ended {
		r.left = r.bundle.Uvarint()
	}
	if r.ended = r.left == 0 || r.bundle.Err() != nil; r.ended {
		return 0, cmp.Or(r.bundle.Err(), io.EOF)
	}
	n := len(r.bundle.Next(p[:0], min(r.left, uint64(len(p)))))
	r.left -= uint64(n)
	return n, nil
}

// A portion is what one shard takes of a backup.
type portion struct {
	// Every replica must judge a backup alike, so it goes by the level and not by what this release can read.
	level    Level
	slots    Slots
	rules    *placement.Rules
	anywhere bool // the backup was made under other rules, so any of its parts may have keys for these slots
}

// readBackup reads a portion from a whole stream that should be a backup.
func readBackup(d *keyspace.Decoder, p portion) (view *View, err error) {
	if p.slots != slot.All {
		d.Only(p.slots, p.rules)
	}
	level, wanted := p.level, p.slots
	if p.anywhere {
		wanted = slot.All
	}
	outer, covered := d.Reader, wanted.First
	read := func(tag string) error {
		if d.Err() == nil && d.Version() > uint16(level) {
			return fmt.Errorf("the backup is of level %d, and the cluster is at level %d", d.Version(), level)
		}
		checkTag(d.Reader, tag)
		first := view == nil
		if view = decodeView(d); !view.space.Seeded() {
			d.Reject("it has no seed")
		}
		if has := view.Slots(); has.First != covered && (!first || !has.Has(covered)) {
			d.Reject(fmt.Sprintf("it lacks slot %d", covered))
		}
		covered = view.Slots().End
		return d.Close()
	}
	if tag := readTag(outer); tag != bundleTag || level < bundleLevel {
		err = read(tag)
	} else {
		d.Only(p.slots, p.rules)
		for has, part := range parts(outer) {
			if err == nil && has.Overlaps(wanted) {
				d.Reader = snapshot.NewReader(part)
				err = read(readTag(d.Reader))
			}
		}
		err = cmp.Or(outer.Close(), err)
	}
	if err == nil && covered < wanted.End {
		err = fmt.Errorf("%w: it lacks slot %d", snapshot.ErrCorrupt, covered)
	}
	return view, err
}

// MeasureBackup returns about how many bytes of memory a backup's data would take.
func MeasureBackup(src io.Reader) (int64, error) {
	d := keyspace.NewMeasurer(snapshot.NewReader(src), math.MaxInt64, math.MaxInt64)
	_, err := readBackup(d, portion{level: MaxLevel, slots: slot.All})
	return d.Size(), err
}
