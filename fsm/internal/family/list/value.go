// Package list is Redis's lists.
package list

import (
	"github.com/zraft/zraft/fsm/internal/deque"
	"github.com/zraft/zraft/fsm/internal/handler"
	"github.com/zraft/zraft/fsm/internal/keyspace"
	"github.com/zraft/zraft/snapshot"
)

// Type is that of lists.
var Type = keyspace.Register(keyspace.Type{
	Tag: 6, Since: 2, Name: "list", Awaited: true, Encoding: encoding,
	Encode: func(w *snapshot.Writer, v keyspace.Value, _ int64) { keyspace.EncodeDeque(w, itemsOf(v)) },
	Decode: func(d *keyspace.Decoder) keyspace.Value {
		empty := true
		items := d.Deque(func([]byte) { empty = false })
		d.Check(!empty, "a list has no elements")
		return (*value)(items)
	},
})

type value deque.Deque

func itemsOf(v keyspace.Value) *deque.Deque { return (*deque.Deque)(v.(*value)) }

func (v *value) Size() int                            { return keyspace.DequeSize(itemsOf(v)) }
func (v *value) Empty() bool                          { return itemsOf(v).Len() == 0 }
func (v *value) Copy(keyspace.Copying) keyspace.Value { return (*value)(itemsOf(v).Clone()) }

// Of returns the elements of an object for reading, or nil unless it is a list.
func Of(o *keyspace.Object) *deque.Deque {
	if o == nil || o.Type() != Type {
		return nil
	}
	return itemsOf(o.Value())
}

// find returns the list under key, which is nil if there is none.
func find(c *handler.Call, key []byte) (*keyspace.Object, *deque.Deque, error) {
	o, err := c.FindType(key, Type)
	return o, Of(o), err
}

func edit(c *handler.Call, o *keyspace.Object, change func(*deque.Deque)) {
	c.Edit(o, func(v keyspace.Value) bool {
		change(itemsOf(v))
		return true
	})
}

func encoding(v keyspace.Value) string {
	const packedBytes = 8 << 10
	if items := itemsOf(v); items.Bytes()+2*items.Len()+7 > packedBytes {
		return "quicklist"
	}
	return "listpack"
}
