package fsm

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"

	"github.com/dustin/go-humanize"

	"github.com/zraft/zraft/fsm/internal/keyspace"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/restore"
	"github.com/zraft/zraft/snapshot"
)

const uploadLifeMillis = 10 * 60 * 1000 // after its latest piece

// An upload is a backup on its way in. It is part of the replicated state.
type upload struct {
	id       string
	pieces   [][]byte // never changed in place
	size     int64
	deadline int64 // when it is dropped, or if it has been agreed to, when that is overdue
	restored bool

	// These are of level 3.
	attempt  restore.Attempt // that has been agreed to, or has restored it
	terms    restore.Terms   // of an agreement
	reserved int             // bytes that an agreement keeps free
	counts   restore.Counts  // once it is restored
	// committed is the last attempt that this shard has committed. It outlasts the upload.
	committed restore.Attempt
}

var errNoUpload = errors.New("ERR no such upload: it has expired, or another has begun")

func (u *upload) is(id string) bool { return u.id == id && id != "" }

func (u *upload) agreed() bool { return u.attempt != 0 && !u.restored }

func (u *upload) abandonedBy(now int64) bool { return u.id != "" && u.deadline < now && !u.agreed() }

func (u *upload) drop() { *u = upload{committed: u.committed} }

// finish keeps only what answers a repeated request.
func (u *upload) finish(attempt restore.Attempt, counts restore.Counts, now int64) {
	*u = upload{id: u.id, deadline: now + uploadLifeMillis, restored: true, attempt: attempt, counts: counts, committed: cmp.Or(attempt, u.committed)}
}

// reader returns the upload's bytes, and lets go of each piece that has been read.
func (u *upload) reader() *snapshot.Reader {
	readers := make([]io.Reader, len(u.pieces))
	for i, piece := range u.pieces {
		readers[i] = bytes.NewReader(piece)
	}
	return snapshot.NewReader(io.MultiReader(readers...))
}

func uploadPiece(c *call) error {
	offset, err := command.Int(c.Args[2])
	if err != nil {
		return err
	}
	u, id, piece := c.state.upload, string(c.Args[1]), c.Args[3]
	switch {
	case u.agreed():
		return errUnsettled
	case offset == 0 && id != "":
		u.drop()
		u.id = id
	case !u.is(id) || u.restored:
		return errNoUpload
	case offset != u.size:
		return fmt.Errorf("ERR the upload has %d bytes so far", u.size)
	}
	// Each piece is a slice, however few its bytes. A backup has up to 65,536 marks beside its data.
	const perPiece, marksBytes = 32, 5 << 16
	held := int(u.size) + len(piece) + perPiece*len(u.pieces) - marksBytes
	if c.MaxMemory > 0 && !c.Fits(held, c.MaxMemory*3/2) {
		c.state.upload.drop()
		return fmt.Errorf("OOM there is no room for %s of a backup beside the data, as --max-memory is %s; nothing was changed. "+
			"Raise the limit, or delete keys first", humanize.IBytes(uint64(u.size)+uint64(len(piece))), humanize.IBytes(uint64(c.MaxMemory)))
	}
	u.pieces, u.size, u.deadline = append(u.pieces, bytes.Clone(piece)), u.size+int64(len(piece)), c.Now+uploadLifeMillis
	c.state.upload = u
	return c.OK()
}

func (u *upload) encode(w *snapshot.Writer) {
	if w.Version() >= restore.Level {
		w.Uvarint(uint64(u.committed))
	}
	if w.Bytes([]byte(u.id)); u.id == "" {
		return
	}
	w.Uvarint(uint64(u.deadline))
	w.Uvarint(uint64(len(u.pieces))) // none, once it is restored
	for _, piece := range u.pieces {
		w.Bytes(piece)
	}
	if w.Version() < restore.Level {
		return
	}
	flag := map[bool]uint64{true: 1}
	for _, n := range [...]uint64{
		uint64(u.attempt), flag[u.terms.Force], flag[u.terms.Merge], uint64(u.reserved), u.counts.Restored, u.counts.Expired, u.counts.Kept,
	} {
		w.Uvarint(n)
	}
}

func decodeUpload(d *keyspace.Decoder) (u upload) {
	if d.Version() >= restore.Level {
		u.committed = restore.Attempt(d.Uvarint())
	}
	if u.id = string(d.Text(nil)); u.id == "" {
		return u
	}
	d.Check(!d.Measuring(), "it holds an upload")
	u.deadline = d.Time()
	for n := d.Uvarint(); n > 0 && d.Err() == nil && !d.Measuring(); n-- {
		piece := d.Bytes(nil)
		u.pieces, u.size = append(u.pieces, piece), u.size+int64(len(piece))
	}
	if u.restored = len(u.pieces) == 0; d.Version() >= restore.Level {
		u.attempt, u.terms = restore.Attempt(d.Uvarint()), restore.Terms{Force: d.Uvarint() != 0, Merge: d.Uvarint() != 0}
		u.reserved, u.counts = int(d.Uvarint()), restore.Counts{Restored: d.Uvarint(), Expired: d.Uvarint(), Kept: d.Uvarint()}
	}
	return u
}
