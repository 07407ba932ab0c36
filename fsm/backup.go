package fsm

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/snapshot"
)

// A backup is restored through the log, like any other write: it is uploaded in
// pieces, and one more command then swaps it in or changes nothing.
var backupCommands = []tableEntry{
	{spec{Name: "zraft|upload", Arity: 5, Flags: write | admin | noMulti,
		Syntax:  "id offset bytes",
		Summary: "Sends a piece of a backup. Offset 0 begins a new upload."}, uploadPiece},
	{spec{Name: "zraft|restore", Arity: -3, Flags: write | admin | noMulti,
		Syntax:  "id [FORCE]",
		Summary: "Replaces all data with an uploaded backup. Only FORCE replaces existing keys."}, restoreUpload},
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

func readBackup(pieces [][]byte) (*View, error) {
	readers := make([]io.Reader, len(pieces))
	for i, piece := range pieces {
		readers[i] = bytes.NewReader(piece)
	}
	r := snapshot.NewReader(io.MultiReader(readers...))
	if string(r.Bytes(nil)) != backupTag {
		r.Reject("it is not a backup in a format that this release knows")
	}
	view := Decode(r)
	if view.keyspace.seed == 0 {
		r.Reject("it has no seed")
	}
	return view, r.Close()
}

var errNoUpload = errors.New("ERR no such upload: it has expired, or another has begun")

func uploadPiece(c *call) error {
	offset, err := command.Int(c.args[2])
	if err != nil {
		return err
	}
	u, id, piece := &c.upload, string(c.args[1]), c.args[3]
	switch {
	case offset == 0 && id != "":
		*u = upload{id: id}
	case u.id != id || id == "" || u.restored:
		return errNoUpload
	case offset != u.size:
		return fmt.Errorf("ERR the upload has %d bytes so far", u.size)
	}
	u.pieces, u.size, u.deadline = append(u.pieces, bytes.Clone(piece)), u.size+int64(len(piece)), c.now+uploadLifeMillis
	return c.ok()
}

// restoreUpload can be repeated, as a large backup outlasts the request timeout.
func restoreUpload(c *call) error {
	u, force := c.upload, len(c.args) == 3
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
	view, err := readBackup(u.pieces)
	if err != nil {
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

func decodeUpload(r *snapshot.Reader) (u upload) {
	if u.id = string(r.Bytes(nil)); u.id == "" {
		return u
	}
	u.deadline = decodeTime(r)
	for n := r.Uvarint(); n > 0 && r.Err() == nil; n-- {
		piece := r.Bytes(nil)
		u.pieces, u.size = append(u.pieces, piece), u.size+int64(len(piece))
	}
	u.restored = len(u.pieces) == 0
	return u
}
