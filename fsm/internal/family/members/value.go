// Package members is sorted sets, hashes and sets. Each is a map of unique
// members, so many of their commands differ only in the type of key that they accept.
package members

import (
	"github.com/zraft/zraft/fsm/internal/handler"
	"github.com/zraft/zraft/fsm/internal/keyspace"
	"github.com/zraft/zraft/fsm/internal/skiplist"
	"github.com/zraft/zraft/snapshot"
)

// The types.
var (
	SortedSet = register(keyspace.Type{Tag: 2, Name: "zset", Awaited: true, Encoding: packedUpTo(128, "skiplist")}, false)
	Hash      = register(keyspace.Type{Tag: 3, Name: "hash", Encoding: packedUpTo(512, "hashtable")}, true)
	Set       = register(keyspace.Type{Tag: 4, Name: "set", Encoding: setEncoding}, false)
)

func register(t keyspace.Type, withValues bool) *keyspace.Type {
	t.Encode = func(w *snapshot.Writer, v keyspace.Value, _ int64) { keyspace.EncodeMap(w, mapOf(v), 0, withValues) }
	t.Decode = func(d *keyspace.Decoder) keyspace.Value {
		empty := true
		m := d.Map(withValues, func(*skiplist.Entry) { empty = false })
		d.Check(!empty, "a key has no members")
		return (*value)(m)
	}
	return keyspace.Register(t)
}

type value skiplist.Map

func mapOf(v keyspace.Value) *skiplist.Map { return (*skiplist.Map)(v.(*value)) }

func (v *value) Size() int                                { return keyspace.MapSize(mapOf(v)) }
func (v *value) Empty() bool                              { return mapOf(v).Len() == 0 }
func (v *value) Copy(how keyspace.Copying) keyspace.Value { return (*value)(how.Map(mapOf(v))) }
func (v *value) Ranking(int64) (*skiplist.Map, bool)      { return mapOf(v), false }

// Of returns the members of an object for reading. It returns nil, which acts as
// an empty map, unless the object is of one of these types.
func Of(o *keyspace.Object) *skiplist.Map {
	if o == nil {
		return nil
	}
	v, _ := o.Value().(*value)
	return (*skiplist.Map)(v)
}

// read returns the members under key, if it is of the type.
func read(c *handler.Call, key []byte, t *keyspace.Type) (*skiplist.Map, error) {
	o, err := c.FindType(key, t)
	return Of(o), err
}

// update applies change to the members under key. It creates the key if that
// fills it, and deletes it if that empties it.
func update(c *handler.Call, key []byte, t *keyspace.Type, change func(*skiplist.Map) (changed bool)) error {
	o, err := c.FindType(key, t)
	if err != nil {
		return err
	}
	if o != nil {
		c.Edit(o, func(v keyspace.Value) bool { return change(mapOf(v)) })
	} else if m := skiplist.New(c.Seed()); change(m) {
		c.Put(key, t, (*value)(m), 0)
	}
	return nil
}

// packedUpTo gives Redis's choice between a listpack and the large form.
func packedUpTo(members int, large string) func(keyspace.Value) string {
	return func(v keyspace.Value) string {
		if mapOf(v).Len() > members {
			return large
		}
		for e := range mapOf(v).All() {
			if max(len(e.Member), len(e.Value)) > 64 {
				return large
			}
		}
		return "listpack"
	}
}

func setEncoding(v keyspace.Value) string {
	if set := mapOf(v); set.Len() <= 512 && onlyIntegers(set) {
		return "intset"
	}
	return packedUpTo(128, "hashtable")(v)
}
