package keyspace

import (
	"errors"
	"iter"

	"github.com/zraft/zraft/fsm/internal/rates"
)

// ErrWrongType is the reply to a command on a key of another type.
var ErrWrongType = errors.New("WRONGTYPE Operation against a key holding the wrong kind of value")

// An Access is the keyspace as commands see it, for the length of a batch or a
// query. Expired keys are not there, and every change is accounted for. An Object
// is good until the next change to its key.
type Access struct {
	DB    int          // of the command at hand
	Now   int64        // equals the clock in a write, and may be later in a read
	Rates *rates.Table // of the level; only an Access that counts nothing may lack them

	Reserved int // bytes that Fits takes to be in use, beside the data

	space    *Space
	writable bool
	behind   bool
	created  []Key
}

// Reading returns an Access for reads at time now.
func (s *Space) Reading(now int64) Access { return Access{space: s, Now: max(now, s.clock)} }

// Writing returns an Access for reads and writes.
func (s *Space) Writing() Access { return Access{space: s, Now: s.clock, writable: true} }

// Writable reports whether it may change anything.
func (a *Access) Writable() bool { return a.writable }

// ClockBehind reports whether something was met that is over by Now, but not by the clock.
func (a *Access) ClockBehind() bool { return a.behind }

// Created returns the keys of Awaited types that have come into being, or were announced.
func (a *Access) Created() []Key { return a.created }

// Seed returns the secret that keys all hashing.
func (a *Access) Seed() uint64 { return a.space.seed }

// Clock returns the time by which things are over.
func (a *Access) Clock() int64 { return a.space.clock }

// Alive reports whether an object of the database at hand, from Stored, Page or From, has yet to expire, and is no stray.
func (a *Access) Alive(o *Object) bool { return a.aliveIn(a.DB, o) }

func (a *Access) aliveIn(db int, o *Object) bool {
	if o.expiredBy(a.space.clock) || a.space.isStray(db, o) {
		return false
	}
	if o.expiredBy(a.Now) {
		a.behind = true
	}
	return true
}

// Phase goes by the clock. A read that finds the phase over must move that clock,
// so that no later read can be back in it.
func (a *Access) Phase(v Timed) int64 {
	phase, changes := v.Phase(a.space.clock)
	if changes && a.Now != a.space.clock {
		later, _ := v.Phase(a.Now)
		a.behind = a.behind || later != phase
	}
	return phase
}

// Stored returns the object under key even if it has expired, which no reply may show.
func (a *Access) Stored(db int, key []byte) *Object { return a.space.stored(db, key) }

// Find returns the object under key, or nil.
func (a *Access) Find(key []byte) *Object { return a.FindIn(a.DB, key) }

// FindIn is like Find, in any database.
func (a *Access) FindIn(db int, key []byte) *Object {
	if o := a.space.stored(db, key); o != nil && a.aliveIn(db, o) {
		return o
	}
	return nil
}

// FindType is like Find, but fails if the key is of another type.
func (a *Access) FindType(key []byte, t *Type) (*Object, error) {
	o := a.Find(key)
	if o != nil && o.tag() != t.Tag {
		return nil, ErrWrongType
	}
	return o, nil
}

// SizeOf estimates the memory that a key takes.
func (a *Access) SizeOf(o *Object) int {
	if timed, ok := o.value.(Timed); ok {
		return PerKey + len(o.Key()) + timed.LiveSize(a.space.clock)
	}
	return o.size()
}

// Put stores a value under key, in place of whatever is there. An empty value or a
// deadline that has passed only deletes the key, and then the result is nil.
func (a *Access) Put(key []byte, t *Type, v Value, deadline int64) *Object {
	return a.put(a.DB, key, &Object{stamp: uint64(t.Tag), value: v, deadline: deadline})
}

func (a *Access) put(db int, key []byte, o *Object) *Object {
	s := a.space
	old := s.stored(db, key)
	if old != nil {
		s.unlink(db, old)
	}
	if o.value.Empty() || o.expiredBy(s.clock) {
		return nil
	}
	if old == nil || old.expiredBy(s.clock) {
		s.births.record(s.birthmark(db, key))
	}
	o.rename(key)
	s.link(db, o)
	a.arrive(db, o)
	return o
}

func (a *Access) arrive(db int, o *Object) {
	if a.space.touch(o); o.Type().Awaited {
		a.created = append(a.created, Key{db, o.Key()})
	}
}

// Announce tells blocked commands that a key which existed already has something new.
func (a *Access) Announce(o *Object) {
	if key := (Key{a.DB, o.Key()}); len(a.created) == 0 || a.created[len(a.created)-1] != key {
		a.created = append(a.created, key)
	}
}

// Edit applies change to a value, and deletes its key if that empties it. Change
// reports whether a client could tell. Edit returns the object as it is afterwards.
func (a *Access) Edit(o *Object, change func(Value) (changed bool)) *Object {
	changed := false
	if o = a.space.change(a.DB, o, func(v Value) { changed = change(v) }); changed {
		a.space.touch(o)
	}
	if o.value.Empty() {
		a.Delete(o)
	}
	return o
}

// Delete removes a key.
func (a *Access) Delete(o *Object) { a.space.unlink(a.DB, o) }

// SetDeadline changes when a key expires. Zero is never.
func (a *Access) SetDeadline(o *Object, deadline int64) {
	a.space.touch(a.space.setDeadline(a.DB, o, deadline))
}

// Move gives an object another key, in place of whatever is there.
func (a *Access) Move(o *Object, key []byte) {
	o = a.space.own(a.DB, o)
	a.Delete(o)
	a.put(a.DB, key, o)
}

// CopyTo stores a copy of an object, in place of whatever is there.
func (a *Access) CopyTo(o *Object, db int, key []byte) { a.put(db, key, o.copy(Independent)) }

// Flush deletes every key in the database.
func (a *Access) Flush() { a.space.dbs[a.DB] = database{} }

// FlushAll deletes every key in every database.
func (a *Access) FlushAll() { clear(a.space.dbs[:]) }

// Adopt replaces all keys with those of a space that has been decoded. Every key
// has then changed, as far as WATCH and blocked commands are concerned.
func (a *Access) Adopt(other *Space) {
	s := a.space
	s.seed, s.dbs, s.owned = other.seed, other.dbs, share{slots: s.owned.slots}
	for db := range s.dbs {
		for o := range s.dbs[db].from(0) {
			a.arrive(db, o)
		}
	}
	for range birthsKept + 1 {
		s.births.record(0)
	}
}

// Len returns the number of keys in a database, by the clock, and with any strays.
func (a *Access) Len(db int) int {
	d := &a.space.dbs[db]
	return d.keys.Len() - d.expiredBy(a.space.clock)
}

// Count is like Len, for a reply about the database at hand.
func (a *Access) Count() (n int) {
	if a.Sweeping() {
		for o := range a.From(0) {
			if a.Alive(o) {
				n++
			}
		}
		return n
	}
	a.behind = a.behind || a.space.dbs[a.DB].expiredBy(a.Now) > a.Unfreed()
	return a.Len(a.DB)
}

// Unfreed returns how many keys of the database have expired and are still held.
// That differs between replicas.
func (a *Access) Unfreed() int { return a.space.dbs[a.DB].expiredBy(a.space.clock) }

// FreeExpired frees all that is over, so that Unfreed is zero on every replica. It is for writers.
func (a *Access) FreeExpired() {
	for more := a.Unfreed() > 0; more; {
		more = a.space.reap(a.space.clock)
	}
}

// Page returns about count objects from cursor on, expired or not, and the cursor
// to go on from, which is zero at the end.
func (a *Access) Page(cursor uint32, count int) ([]*Object, uint32) {
	slots, next := a.space.dbs[a.DB].page(nil, cursor, count)
	objects := make([]*Object, len(slots))
	for i, slot := range slots {
		objects[i] = slot.Value
	}
	return objects, next
}

// From yields every object from cursor on, expired or not.
func (a *Access) From(cursor uint32) iter.Seq[*Object] { return a.space.dbs[a.DB].from(cursor) }

// Fits reports whether the data and so many more bytes are within a bound.
//
// Replicas free what has expired at different times, so they hold different
// amounts. But each frees all of it before it says no, and then they are equal.
func (a *Access) Fits(bytes int, bound int64) bool {
	for s := a.space; int64(s.Size()+a.Rates.ExtraBytes.Of(s.Extra())+a.Reserved+bytes) > bound; {
		if !a.writable || !s.reap(s.clock) {
			return false
		}
	}
	return true
}
