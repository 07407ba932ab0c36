package keyspace

import (
	"unsafe"

	"github.com/zraft/zraft/fsm/internal/deque"
	"github.com/zraft/zraft/fsm/internal/skiplist"
	"github.com/zraft/zraft/snapshot"
)

// A Type is all that the keyspace knows about one type of key.
type Type struct {
	Tag   uint8  // stands for it in snapshots
	Since uint16 // the version of snapshots that first had it, unless that is the first
	Name  string
	// Awaited is set if blocked commands need to hear when such a key is created.
	Awaited bool

	// Encode writes a value without what is over by now. Decode reads it back.
	Encode func(w *snapshot.Writer, v Value, now int64)
	Decode func(*Decoder) Value
	// Encoding names the form that Redis would choose for a value.
	Encoding func(Value) string
}

var types [1 << tagBits]*Type

// Register makes a type known. It is for the initialisation of a package.
func Register(t Type) *Type {
	if t.Tag == 0 || types[t.Tag] != nil {
		panic("keyspace: the tag of " + t.Name + " is taken")
	}
	types[t.Tag] = &t
	return &t
}

// A Value is what a key holds.
type Value interface {
	// Size estimates its memory. The memory limit goes by that, so it is part of
	// the format, and must not depend on how the value came to be.
	Size() int
	// Empty reports whether its key should go.
	Empty() bool
	Copy(Copying) Value
}

// A Timed value changes as the clock moves. Like an expired key, what is over
// counts for nothing from that moment, and is freed later.
type Timed interface {
	Value
	// NextChore returns when it next has something to free, or its phase ends, or zero.
	NextChore(now int64) int64
	// Tidy frees what is over, up to so many small things, and returns how many.
	Tidy(now int64, budget int) int
	// LiveSize is Size without what is over, freed or not.
	LiveSize(now int64) int
	// SetBack keeps the current phase current, as the clock goes back. Written says
	// whether the value has changed since the clock went wrong.
	SetBack(from, to int64, written bool)
	// Phase returns a number that changes when readers would see a change, if that can happen.
	Phase(now int64) (phase int64, changes bool)
}

// An Underrated value takes memory that its Size leaves out. Every level has the same Size,
// so the memory limit adds the rest from the level that counts it.
type Underrated interface {
	// Extra estimates that memory. Like Size, it must not depend on how the value came to be.
	Extra() int
}

func extraOf(v Value) int {
	if u, ok := v.(Underrated); ok {
		return u.Extra()
	}
	return 0
}

// Copying says what becomes of the original of a copy.
type Copying bool

// The ways of copying. Neither copies a member.
const (
	Independent Copying = false
	Succeeding  Copying = true // it never changes again, and is only read in order
)

// Map returns such a copy of a map.
func (c Copying) Map(m *skiplist.Map) *skiplist.Map {
	if c == Succeeding {
		return m.Successor()
	}
	return m.Clone()
}

// What things are taken to cost in memory, beside their bytes.
const (
	PerKey   = 112
	PerMap   = 80
	PerEntry = 32
)

// MapSize estimates the memory that a map takes.
func MapSize(m *skiplist.Map) int { return PerMap + m.Bytes() + PerEntry*m.Len() }

// DequeSize estimates the memory that a deque takes.
func DequeSize(d *deque.Deque) int { return PerMap + d.Bytes() + PerEntry*d.Len() }

// An Object is a key and its value. It just fits an allocation of 48 bytes.
type Object struct {
	name     *byte // a string would leave no room for the epoch
	nameLen  uint32
	epoch    uint32 // a frozen copy may hold it unless this is the space's epoch
	value    Value  // never empty
	deadline int64  // the last Unix millisecond of its life, or zero
	stamp    uint64 // the space's version when it last changed, and then the tag of its type
}

const tagBits = 4

func (o *Object) tag() uint8      { return uint8(o.stamp % (1 << tagBits)) }
func (o *Object) version() uint64 { return o.stamp >> tagBits }

func (o *Object) setVersion(version uint64) { o.stamp = version<<tagBits | uint64(o.tag()) }

func (o *Object) rename(key []byte) {
	o.name, o.nameLen = unsafe.StringData(skiplist.NewName(key)), uint32(len(key))
}

// Key returns the object's name.
func (o *Object) Key() string { return unsafe.String(o.name, o.nameLen) }

// Type returns its type.
func (o *Object) Type() *Type { return types[o.tag()] }

// Value returns its value, which only Access.Edit may change.
func (o *Object) Value() Value { return o.value }

// Deadline returns the last Unix millisecond of its life, or zero.
func (o *Object) Deadline() int64 { return o.deadline }

func (o *Object) size() int { return PerKey + len(o.Key()) + o.value.Size() }

func (o *Object) expiredBy(now int64) bool { return o.deadline != 0 && o.deadline < now }

func (o *Object) copy(how Copying) *Object {
	c := *o
	c.value = o.value.Copy(how)
	return &c
}
