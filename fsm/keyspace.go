package fsm

import (
	"github.com/zraft/zraft/fsm/internal/hashtable"
	"github.com/zraft/zraft/fsm/internal/skiplist"
	"github.com/zraft/zraft/internal/command"
)

// reapPerApply bounds how many expired keys and tokens one Apply frees.
const reapPerApply = 2048

// A kind is the type of a key. The numbers are stored in snapshots.
type kind uint8

const (
	kindString    kind = 1
	kindSortedSet kind = 2
	kindHash      kind = 3
	kindSet       kind = 4
	kindBoard     kind = 5
)

var kindNames = [...]string{kindString: "string", kindSortedSet: "zset", kindHash: "hash", kindSet: "set", kindBoard: "board"}

func (k kind) String() string { return kindNames[k] }

// An object is a key and its value. It just fits an allocation of 64 bytes.
type object struct {
	key      string
	text     *[]byte // of a string; replaced, never changed in place
	board    *board
	list     *skiplist.Map // of any other kind; never empty
	deadline int64         // the last Unix millisecond of its life, or zero
	version  uint64        // the keyspace's version when it last changed
	epoch    uint32        // a frozen view may hold it unless this is the keyspace's epoch
	kind     kind
}

// What things are taken to cost in memory, beside their bytes. The memory limit
// goes by these, so they are part of the format.
const (
	perKey   = 112
	perList  = 80
	perEntry = 32
	perBoard = 128
)

// size estimates the memory that the object takes.
func (o *object) size() int {
	switch size := perKey + len(o.key); o.kind {
	case kindString:
		return size + len(*o.text)
	case kindBoard:
		return size + o.board.size()
	default:
		return size + listSize(o.list)
	}
}

func listSize(list *skiplist.Map) int {
	return perList + list.Bytes() + perEntry*list.Len()
}

func (o *object) expiredBy(now int64) bool { return o.deadline != 0 && o.deadline < now }

// copy returns an object with the same contents, whose lists come from copyList.
func (o *object) copy(copyList func(*skiplist.Map) *skiplist.Map) *object {
	c := *o
	if o.list != nil {
		c.list = copyList(o.list)
	} else if o.board != nil {
		c.board = o.board.copy(copyList)
	}
	return &c
}

// A database is one of the numbered keyspaces. Its keys include those that
// have expired and wait to be freed.
type database struct {
	keys      hashtable.Table[*object]
	deadlines *skiplist.Map // keys scored by their deadline; nil until there is one
	chores    *skiplist.Map // boards scored by when they need tidying; likewise
	bytes     int
}

func (db *database) expiredBy(now int64) int {
	if db.deadlines == nil {
		return 0
	}
	return db.deadlines.CountBelow(float64(now))
}

// A keyspace is all of the replicated state.
type keyspace struct {
	seed    uint64
	clock   int64  // Unix milliseconds
	version uint64 // counts changes to keys
	births  birthLog
	upload  upload
	dbs     [command.Databases]database

	epoch   uint32 // counts frozen views
	expired int    // counts keys freed by expiry, on this replica
}

func (k *keyspace) hash(key []byte) uint32 { return skiplist.Hash(k.seed, key) }

// stored returns the object under key, even if it has expired.
func (k *keyspace) stored(db int, key []byte) *object {
	for o := range k.dbs[db].keys.Find(k.hash(key)) {
		if o.key == string(key) {
			return o
		}
	}
	return nil
}

// size estimates the memory that all keys take, expired or not.
func (k *keyspace) size() (total int) {
	for i := range k.dbs {
		total += k.dbs[i].bytes
	}
	return total
}

// substitute stores a copy of an object, and keeps no other record of it.
func (k *keyspace) substitute(db int, o *object) {
	key := []byte(o.key)
	if old := k.stored(db, key); old != nil {
		k.dbs[db].keys.Delete(k.hash(key), old)
	}
	k.dbs[db].keys.Insert(k.hash(key), o)
}

// link adds an object whose key is not stored.
func (k *keyspace) link(db int, o *object) {
	d, key := &k.dbs[db], []byte(o.key)
	o.epoch = k.epoch
	d.keys.Insert(k.hash(key), o)
	d.bytes += o.size()
	k.indexDeadline(db, o)
	if o.board != nil {
		k.scheduleChore(db, o, o.board.nextChore(k.clock))
	}
}

func (k *keyspace) unlink(db int, o *object) {
	d, key := &k.dbs[db], []byte(o.key)
	d.keys.Delete(k.hash(key), o)
	d.bytes -= o.size()
	if o.deadline != 0 {
		d.deadlines.Delete(key)
	}
	if o.board != nil {
		d.chores.Delete(key)
	}
}

func (k *keyspace) indexDeadline(db int, o *object) {
	if o.deadline == 0 {
		return
	}
	d := &k.dbs[db]
	if d.deadlines == nil {
		d.deadlines = skiplist.New(k.seed)
	}
	d.deadlines.Put(skiplist.Entry{Score: float64(o.deadline), Member: []byte(o.key)})
}

// own returns o, or a copy in its place if a frozen view may still read it.
func (k *keyspace) own(db int, o *object) *object {
	if o.epoch == k.epoch {
		return o
	}
	mine := o.copy((*skiplist.Map).Successor) // a view only goes through lists in order
	mine.epoch = k.epoch
	k.dbs[db].keys.Replace(k.hash([]byte(o.key)), o, mine)
	return mine
}

// touch records a change to o, for the sake of WATCH.
func (k *keyspace) touch(o *object) {
	k.version++
	o.version = k.version
}

// reap frees some of the keys that have expired, and of what boards had outlived
// by the given time. It reports whether there was any.
func (k *keyspace) reap(choresBy int64) bool {
	budget := reapPerApply
	for db := range k.dbs {
		n := min(k.dbs[db].expiredBy(k.clock), budget)
		for range n {
			k.unlink(db, k.stored(db, k.dbs[db].deadlines.At(0).Member))
		}
		budget = k.doChores(db, choresBy, budget-n)
		k.expired += n
	}
	return budget < reapPerApply
}
