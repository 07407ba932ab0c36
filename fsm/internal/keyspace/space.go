// Package keyspace holds keys: their expiry, versions and sizes, frozen copies of
// them, and their stored form. It knows no command, and of each type of key only
// what a Type says. Commands go through an Access.
//
// A Space allows many readers or one writer.
package keyspace

import (
	"sync/atomic"

	"github.com/zraft/zraft/fsm/internal/hashtable"
	"github.com/zraft/zraft/fsm/internal/skiplist"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/placement"
)

// A Space is all the databases, and the clock by which their keys expire.
type Space struct {
	seed    uint64
	clock   int64  // Unix milliseconds
	version uint64 // counts changes to keys
	births  birthLog
	leaps   []leap // longest first; never changed in place
	dbs     [command.Databases]database
	owned   share
	placed  placement.State

	epoch   uint32        // counts frozen copies
	pins    *atomic.Int32 // see Pin
	expired int           // counts keys freed by expiry, on this replica
}

// A Key names a key in a database.
type Key struct {
	DB   int
	Name string
}

// A database is one of the numbered keyspaces. Its keys include those that
// have expired and wait to be freed.
type database struct {
	keys      hashtable.Table[*Object]
	deadlines *skiplist.Map // keys scored by their deadline; nil until there is one
	chores    *skiplist.Map // Timed values scored by when they need tidying; likewise
	tasks     *skiplist.Map // Scheduled values scored by their next task; likewise
	bytes     int
	extra     int // see Underrated
}

// Seed sets the secret that keys all hashing, unless one is set already.
func (s *Space) Seed(seed uint64) {
	if s.seed == 0 {
		s.seed = seed | 1
	}
}

// Seeded reports whether there is such a secret.
func (s *Space) Seeded() bool { return s.seed != 0 }

// Clock returns the highest time that the space has been advanced to.
func (s *Space) Clock() int64 { return s.clock }

// Advance moves the clock on to now.
func (s *Space) Advance(now int64) { s.clock = max(s.clock, now) }

// Size estimates the memory that all keys take, expired or not.
func (s *Space) Size() (total int) {
	for i := range s.dbs {
		total += s.dbs[i].bytes
	}
	return total
}

// Extra estimates the memory that Size leaves out.
func (s *Space) Extra() (total int) {
	for i := range s.dbs {
		total += s.dbs[i].extra
	}
	return total
}

// Len counts all keys, expired or not.
func (s *Space) Len() (total int) {
	for i := range s.dbs {
		total += s.dbs[i].keys.Len()
	}
	return total
}

// Replace takes over all of another space.
func (s *Space) Replace(with *Space) {
	with.expired = s.expired
	*s = *with
}

func (s *Space) hash(key []byte) uint32 { return skiplist.Hash(s.seed, key) }

// stored returns the object under key, even if it has expired.
func (s *Space) stored(db int, key []byte) *Object {
	for o := range s.dbs[db].keys.Find(s.hash(key)) {
		if o.Key() == string(key) {
			return o
		}
	}
	return nil
}

// link adds an object whose key is not stored.
func (s *Space) link(db int, o *Object) {
	d := &s.dbs[db]
	o.epoch = s.epoch
	d.keys.Insert(s.hash([]byte(o.Key())), o)
	d.bytes, d.extra = d.bytes+o.size(), d.extra+extraOf(o.value)
	s.file(&d.deadlines, o.Key(), o.deadline)
	s.scheduleChore(db, o)
}

func (s *Space) unlink(db int, o *Object) {
	d, key := &s.dbs[db], []byte(o.Key())
	d.keys.Delete(s.hash(key), o)
	d.bytes, d.extra = d.bytes-o.size(), d.extra-extraOf(o.value)
	if o.deadline != 0 {
		d.deadlines.Delete(key)
	}
	if _, ok := o.value.(Timed); ok {
		d.chores.Delete(key)
		d.tasks.Delete(key)
	}
}

// file puts a key down for a time, unless that is zero. The key is an Object's, which the index shares.
func (s *Space) file(index **skiplist.Map, key string, at int64) {
	if at == 0 {
		return
	}
	if *index == nil {
		*index = skiplist.New(s.seed)
	}
	(*index).PutName(float64(at), key)
}

// refile is like file, for a key that may be down for some time already.
func (s *Space) refile(index **skiplist.Map, key string, at int64) {
	if filed := (*index).Find([]byte(key)); float64(at) != filed.Score || filed.Found != (at != 0) {
		filed.Delete()
		s.file(index, key, at)
	}
}

// own returns o, or a copy in its place if a frozen copy of the space may still read it.
func (s *Space) own(db int, o *Object) *Object {
	if o.epoch == s.epoch {
		return o
	}
	how := Succeeding
	if s.pins != nil && s.pins.Load() > 0 {
		how = Independent
	}
	mine := o.copy(how)
	mine.epoch = s.epoch
	s.dbs[db].keys.Replace(s.hash([]byte(o.Key())), o, mine)
	return mine
}

// change applies f to a value, and does the bookkeeping. It returns the object as
// it is afterwards.
func (s *Space) change(db int, o *Object, f func(Value)) *Object {
	o = s.own(db, o)
	before, extra := o.value.Size(), extraOf(o.value)
	f(o.value)
	s.dbs[db].bytes += o.value.Size() - before
	s.dbs[db].extra += extraOf(o.value) - extra
	s.scheduleChore(db, o)
	return o
}

// touch records a change to o, for the sake of WATCH.
func (s *Space) touch(o *Object) {
	s.version++
	o.setVersion(s.version)
}
