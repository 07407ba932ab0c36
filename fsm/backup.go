package fsm

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"

	"github.com/dustin/go-humanize"

	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/snapshot"
)

// A backup is restored through the log, like any other write: it is uploaded in
// pieces, and one more command then swaps it in or changes nothing.
var backupCommands = []tableEntry{
	{spec{Name: "zraft|upload", Arity: 5, Flags: write | admin | noMulti,
		Syntax:  "id offset bytes",
		Summary: "Sends a piece of a backup. Offset 0 begins a new upload."}, uploadPiece, nil},
	{spec{Name: "zraft|restore", Arity: -3, Flags: write | admin | noMulti,
		Syntax:  "id [FORCE]",
		Summary: "Replaces all data with an uploaded backup. Only FORCE replaces existing keys."}, restoreUpload, nil},
}

// backupTag follows a stream's header, and tells a backup from a node's snapshot.
// Every replica must judge a backup alike, whatever its release, so a later
// format has to come with a new tag and a new command.
const backupTag = "zraft backup 1"

const uploadLifeMillis = 10 * 60 * 1000 // after its latest piece

// An upload is a backup on its way in. It is part of the replicated state.
type upload struct {
	id       string
	pieces   [][]byte // never changed in place
	size     int64
	deadline int64
	restored bool
}

// WriteBackup writes the view as a backup.
func (v *View) WriteBackup(dst io.Writer) error {
	w, data := snapshot.NewWriter(dst), *v
	data.keyspace.upload = upload{}
	w.Bytes([]byte(backupTag))
	data.Encode(w)
	return w.Close()
}

// backup reads a whole stream that should be a backup.
func (d *decoder) backup() (*View, error) {
	if n := d.Uvarint(); d.Version() != 1 || n != uint64(len(backupTag)) || string(d.Next(nil, n)) != backupTag {
		d.Reject("it is not a backup in a format that this release knows")
	}
	view := d.view()
	if view.keyspace.seed == 0 {
		d.Reject("it has no seed")
	}
	return view, d.Close()
}

// MeasureBackup returns about how many bytes of memory a backup's data would take.
func MeasureBackup(src io.Reader) (int64, error) {
	d := decoder{Reader: snapshot.NewReader(src), measuring: true, room: math.MaxInt64, most: math.MaxInt64}
	_, err := d.backup()
	return d.size, err
}

// reader returns the upload's bytes, and lets go of each piece that has been read.
func (u upload) reader() *snapshot.Reader {
	readers := make([]io.Reader, len(u.pieces))
	for i, piece := range u.pieces {
		readers[i] = bytes.NewReader(piece)
	}
	return snapshot.NewReader(io.MultiReader(readers...))
}

// checkUpload says why the upload cannot be restored within the memory limit.
func (c *call) checkUpload() error {
	const measuredBeyond = 1 << 30 // a few bytes may unpack to any size
	limit := c.limits.Memory
	d := decoder{Reader: c.upload.reader(), measuring: true, room: limit, most: limit + measuredBeyond}
	_, err := d.backup()
	c.steps += int(min(d.size, d.most)) / perEntry
	switch {
	case d.size > d.most:
		return BackupTooLarge("over "+humanize.IBytes(uint64(d.most)), limit)
	case d.size > limit:
		return BackupTooLarge(humanize.IBytes(uint64(d.size)), limit)
	case err != nil:
		return fmt.Errorf("ERR %w", err)
	}
	return nil
}

// BackupTooLarge returns the reply to a restore that does not fit.
func BackupTooLarge(size string, limit int64) error {
	return fmt.Errorf("OOM the backup holds %s of data, and --max-memory is %s; nothing was changed", size, humanize.IBytes(uint64(limit)))
}

var errNoUpload = errors.New("ERR no such upload: it has expired, or another has begun")

func uploadPiece(c *call) error {
	offset, err := command.Int(c.args[2])
	if err != nil {
		return err
	}
	u, id, piece := c.upload, string(c.args[1]), c.args[3]
	switch {
	case offset == 0 && id != "":
		u = upload{id: id}
	case u.id != id || id == "" || u.restored:
		return errNoUpload
	case offset != u.size:
		return fmt.Errorf("ERR the upload has %d bytes so far", u.size)
	}
	// Each piece is a slice, however few its bytes. A backup has up to 65,536 marks beside its data.
	const perPiece, marksBytes = 32, 5 * birthsKept
	held := int(u.size) + len(piece) + perPiece*len(u.pieces) - marksBytes
	if !c.fits(held, c.limits.Memory*3/2) {
		c.upload = upload{}
		return fmt.Errorf("OOM there is no room for %s of a backup beside the data, as --max-memory is %s; nothing was changed. "+
			"Raise the limit, or delete keys first", humanize.IBytes(uint64(u.size)+uint64(len(piece))), humanize.IBytes(uint64(c.limits.Memory)))
	}
	u.pieces, u.size, u.deadline = append(u.pieces, bytes.Clone(piece)), u.size+int64(len(piece)), c.now+uploadLifeMillis
	c.upload = u
	return c.ok()
}

// restoreUpload can be repeated, as a large backup outlasts the request timeout.
func restoreUpload(c *call) error {
	u, force := &c.upload, len(c.args) == 3
	switch {
	case len(c.args) > 3 || force && !command.Is(c.args[2], "force"):
		return command.ErrSyntax
	case u.id != string(c.args[1]) || u.id == "":
		return errNoUpload
	case u.restored:
		return c.ok()
	case !force && slices.ContainsFunc(c.dbs[:], func(db database) bool { return db.keys.Len() > db.expiredBy(c.clock) }):
		return errors.New("BUSYKEY the cluster holds data, which a restore would replace")
	}
	d := decoder{Reader: u.reader()}
	if c.limits.Memory > 0 {
		if err := c.checkUpload(); err != nil {
			return err
		}
		// Nothing can fail now, so the old data and the file need not stay beside the new.
		clear(c.dbs[:])
		u.pieces = nil
	}
	view, err := d.backup()
	if c.steps += int(d.size) / perEntry; err != nil {
		return fmt.Errorf("ERR %w", err)
	}
	c.seed, c.dbs = view.keyspace.seed, view.keyspace.dbs
	c.upload = upload{id: u.id, deadline: c.now + uploadLifeMillis, restored: true}
	// Every key has changed, as far as WATCH and blocked pops are concerned.
	for db := range c.dbs {
		for o := range objectsFrom(&c.dbs[db].keys, 0) {
			if c.touch(o); o.kind == kindSortedSet {
				c.created = append(c.created, Key{db, o.key})
			}
		}
	}
	for range birthsKept + 1 {
		c.births.record(0)
	}
	return c.ok()
}

func (u *upload) abandonedBy(now int64) bool { return u.id != "" && u.deadline < now }

func (u *upload) encode(w *snapshot.Writer) {
	if w.Bytes([]byte(u.id)); u.id == "" {
		return
	}
	w.Uvarint(uint64(u.deadline))
	w.Uvarint(uint64(len(u.pieces))) // none, once it is restored
	for _, piece := range u.pieces {
		w.Bytes(piece)
	}
}

func (d *decoder) upload() (u upload) {
	if u.id = string(d.text(nil)); u.id == "" {
		return u
	}
	d.check(!d.measuring, "it holds an upload")
	u.deadline = d.time()
	for n := d.Uvarint(); n > 0 && d.Err() == nil && !d.measuring; n-- {
		piece := d.Bytes(nil)
		u.pieces, u.size = append(u.pieces, piece), u.size+int64(len(piece))
	}
	u.restored = len(u.pieces) == 0
	return u
}
