package fsm

import (
	"fmt"

	"github.com/dustin/go-humanize"

	"github.com/zraft/zraft/fsm/internal/keyspace"
	"github.com/zraft/zraft/internal/restore"
)

// A merge restores the keys of a backup, each whole, and leaves all others as they are. A key
// that has expired since the backup was made changes nothing.

// An overlap is how the keys of a backup meet those of the state. The zero value is no keys.
type overlap struct {
	growth int // in bytes, if all are restored
	taken  int // keys that exist already
	first  keyspace.Key
}

func (o *overlap) add(c *call, k keyspace.Decoded) {
	if k.ExpiredBy(c.Now) {
		return
	}
	o.growth += k.Size
	if old := c.FindIn(k.DB, k.Name); old != nil {
		if o.growth, o.taken = o.growth-c.SizeOf(old), o.taken+1; o.taken == 1 {
			o.first = keyspace.Key{DB: k.DB, Name: old.Key()}
		}
	}
}

func (o *overlap) refusal(c *call, terms restore.Terms) error {
	switch {
	case o.taken > 0 && !terms.Force:
		return fmt.Errorf("BUSYKEY the restore would replace keys that exist, such as %.80q in database %d", o.first.Name, o.first.DB)
	case o.growth > 0 && c.MaxMemory > 0 && !c.Fits(o.growth, c.MaxMemory):
		return fmt.Errorf("OOM there is no room for the %s that these keys would add, as --max-memory is %s; nothing was changed",
			humanize.IBytes(uint64(o.growth)), humanize.IBytes(uint64(c.MaxMemory)))
	}
	return nil
}

// merge puts each key in place as it is read, so only one is ever held twice.
func (c *call) merge(d *keyspace.Decoder, p portion, force bool, attempt restore.Attempt) error {
	var counts restore.Counts
	d.Reseed(c.Seed())
	d.Visit(func(k keyspace.Decoded) {
		switch {
		case k.ExpiredBy(c.Now):
			counts.Expired++
		case !force && c.FindIn(k.DB, k.Name) != nil:
			counts.Kept++
		default:
			c.PutDecoded(k)
			counts.Restored++
		}
	})
	_, err := readBackup(d, p)
	if c.Steps += int(d.Size()) / keyspace.PerEntry; err != nil {
		return fmt.Errorf("ERR %w", err)
	}
	c.state.upload.finish(attempt, counts, c.Now)
	return nil
}
