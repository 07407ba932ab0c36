package fsm

import (
	"errors"
	"fmt"
	"math/rand/v2"

	"github.com/zraft/zraft/fsm/internal/skiplist"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/internal/wire"
)

var errWrongType = errors.New("WRONGTYPE Operation against a key holding the wrong kind of value")

// A call is what a handler works with: one command, the keyspace as that
// command may see it, and the reply. It lasts for one batch or query.
type call struct {
	*State
	now      int64 // equals the clock in a write, and may be later in a read
	writable bool
	level    Level
	limits   Limits
	out      resp.Writer

	rest              wire.Decoder // the operations after the current one
	unit              unit
	steps, share      int // so far, and the most before it stops; see Batch
	strain, tolerance int // steps of reading, and the most that it puts up with, or zero

	name string
	db   int
	args [][]byte // without the name; handlers copy what they keep

	created     []Key // sorted sets that came into being
	clockBehind bool  // a key was met that has expired by now but not by the clock
}

// alive reports whether a stored object has yet to expire.
func (c *call) alive(o *object) bool {
	if o.expiredBy(c.clock) {
		return false
	}
	if o.expiredBy(c.now) {
		c.clockBehind = true
	}
	return true
}

// find returns the object under key, or nil.
func (c *call) find(key []byte) *object { return c.findIn(c.db, key) }

func (c *call) findIn(db int, key []byte) *object {
	if o := c.stored(db, key); o != nil && c.alive(o) {
		return o
	}
	return nil
}

// findKind is like find, but fails if the key is of another kind.
func (c *call) findKind(key []byte, k kind) (*object, error) {
	o := c.find(key)
	if o != nil && o.kind != k {
		return nil, errWrongType
	}
	return o, nil
}

// list returns the entries under key for reading. A missing key gives nil,
// which acts as an empty list.
func (c *call) list(key []byte, k kind) (*skiplist.Map, error) {
	o, err := c.findKind(key, k)
	if o == nil {
		return nil, err
	}
	return o.list, nil
}

// update applies change to the entries under key. It creates the key if that
// fills it, and deletes it if that empties it.
func (c *call) update(key []byte, k kind, change func(*skiplist.Map) (changed bool)) error {
	o, err := c.findKind(key, k)
	if err != nil {
		return err
	}
	if o != nil {
		c.edit(o, change)
	} else if list := skiplist.New(c.seed); change(list) {
		c.put(key, &object{kind: k, list: list})
	}
	return nil
}

// edit is update for an object that has been found.
func (c *call) edit(o *object, change func(*skiplist.Map) (changed bool)) {
	o = c.own(c.db, o)
	before := o.size()
	if !change(o.list) {
		return
	}
	c.dbs[c.db].bytes += o.size() - before
	c.touch(o)
	if o.list.Len() == 0 {
		c.unlink(c.db, o)
	}
}

// put stores a new object under key, in place of whatever is there. An empty
// list or a deadline that has passed only deletes the key.
func (c *call) put(key []byte, o *object) { c.putIn(c.db, key, o) }

func (c *call) putIn(db int, key []byte, o *object) {
	old := c.stored(db, key)
	if old != nil {
		c.unlink(db, old)
	}
	if o.list != nil && o.list.Len() == 0 || o.expiredBy(c.clock) {
		return
	}
	if old == nil || old.expiredBy(c.clock) {
		c.births.record(c.birthmark(db, key))
	}
	o.key = string(key)
	c.touch(o)
	c.link(db, o)
	if o.kind == kindSortedSet {
		c.created = append(c.created, Key{db, o.key})
	}
}

// random returns a generator that may shape a reply, but never the state.
func (c *call) random() *rand.Rand {
	// The seed is secret, so it goes through the hash first.
	salt := fmt.Appendf(nil, "%d %d", c.now, c.draws.Add(1))
	return rand.New(rand.NewPCG(uint64(c.hash(salt)), uint64(c.now)))
}

func (c *call) ok() error {
	c.out.Status("OK")
	return nil
}
