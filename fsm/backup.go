package fsm

import (
	"bytes"
	"errors"
	"fmt"
	"io"

	"github.com/dustin/go-humanize"

	"github.com/zraft/zraft/fsm/internal/handler"
	"github.com/zraft/zraft/fsm/internal/keyspace"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/snapshot"
)

// A backup is restored through the log, like any other write: it is uploaded in
// pieces, and one more command then swaps it in or changes nothing.
var backupCommands = []tableEntry{
	{handler.Command{Spec: command.Spec{Name: "zraft", Arity: -2,
		Summary: "Operates the cluster."}}, nil},
	{handler.Command{Spec: command.Spec{Name: "zraft|upload", Arity: 5, Flags: command.Write | command.Admin | command.NoMulti,
		Syntax:  "id offset bytes",
		Summary: "Sends a piece of a backup. Offset 0 begins a new upload."}}, uploadPiece},
	{handler.Command{Spec: command.Spec{Name: "zraft|restore", Arity: -3, Flags: command.Write | command.Admin | command.NoMulti,
		Syntax:  "id [FORCE]",
		Summary: "Replaces all data with an uploaded backup. Only FORCE replaces existing keys."}}, restoreUpload},
}

const uploadLifeMillis = 10 * 60 * 1000 // after its latest piece

// An upload is a backup on its way in. It is part of the replicated state.
type upload struct {
	id       string
	pieces   [][]byte // never changed in place
	size     int64
	deadline int64
	restored bool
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
	limit, most := c.MaxMemory, c.MaxMemory+measuredBeyond
	d := keyspace.NewMeasurer(c.state.upload.reader(), limit, most)
	_, err := readBackup(d, c.level, c.Slots())
	c.Steps += int(min(d.Size(), most)) / keyspace.PerEntry
	switch {
	case d.Size() > most:
		return BackupTooLarge("over "+humanize.IBytes(uint64(most)), limit)
	case d.Size() > limit:
		return BackupTooLarge(humanize.IBytes(uint64(d.Size())), limit)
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
	offset, err := command.Int(c.Args[2])
	if err != nil {
		return err
	}
	u, id, piece := c.state.upload, string(c.Args[1]), c.Args[3]
	switch {
	case offset == 0 && id != "":
		u = upload{id: id}
	case u.id != id || id == "" || u.restored:
		return errNoUpload
	case offset != u.size:
		return fmt.Errorf("ERR the upload has %d bytes so far", u.size)
	}
	// Each piece is a slice, however few its bytes. A backup has up to 65,536 marks beside its data.
	const perPiece, marksBytes = 32, 5 << 16
	held := int(u.size) + len(piece) + perPiece*len(u.pieces) - marksBytes
	if c.MaxMemory > 0 && !c.Fits(held, c.MaxMemory*3/2) {
		c.state.upload = upload{}
		return fmt.Errorf("OOM there is no room for %s of a backup beside the data, as --max-memory is %s; nothing was changed. "+
			"Raise the limit, or delete keys first", humanize.IBytes(uint64(u.size)+uint64(len(piece))), humanize.IBytes(uint64(c.MaxMemory)))
	}
	u.pieces, u.size, u.deadline = append(u.pieces, bytes.Clone(piece)), u.size+int64(len(piece)), c.Now+uploadLifeMillis
	c.state.upload = u
	return c.OK()
}

// restoreUpload can be repeated, as a large backup outlasts the request timeout.
func restoreUpload(c *call) error {
	u, force := &c.state.upload, len(c.Args) == 3
	switch {
	case len(c.Args) > 3 || force && !command.Is(c.Args[2], "force"):
		return command.ErrSyntax
	case u.id != string(c.Args[1]) || u.id == "":
		return errNoUpload
	case u.restored:
		return c.OK()
	case !force && c.holdsData():
		return errors.New("BUSYKEY the cluster holds data, which a restore would replace")
	}
	d := keyspace.NewDecoder(u.reader())
	if c.MaxMemory > 0 {
		if err := c.checkUpload(); err != nil {
			return err
		}
		// Nothing can fail now, so the old data and the file need not stay beside the new.
		c.FlushAll()
		u.pieces = nil
	}
	view, err := readBackup(d, c.level, c.Slots())
	if c.Steps += int(d.Size()) / keyspace.PerEntry; err != nil {
		return fmt.Errorf("ERR %w", err)
	}
	c.Adopt(view.space)
	c.state.upload = upload{id: u.id, deadline: c.Now + uploadLifeMillis, restored: true}
	return c.OK()
}

func (c *call) holdsData() bool {
	for db := range command.Databases {
		if c.Len(db) > 0 {
			return true
		}
	}
	return false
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

func decodeUpload(d *keyspace.Decoder) (u upload) {
	if u.id = string(d.Text(nil)); u.id == "" {
		return u
	}
	d.Check(!d.Measuring(), "it holds an upload")
	u.deadline = d.Time()
	for n := d.Uvarint(); n > 0 && d.Err() == nil && !d.Measuring(); n-- {
		piece := d.Bytes(nil)
		u.pieces, u.size = append(u.pieces, piece), u.size+int64(len(piece))
	}
	u.restored = len(u.pieces) == 0
	return u
}
