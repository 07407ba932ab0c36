// Package text is Redis's strings.
package text

import (
	"slices"

	"github.com/zraft/zraft/fsm/internal/keyspace"
	"github.com/zraft/zraft/internal/number"
	"github.com/zraft/zraft/snapshot"
)

// Type is that of strings.
var Type = keyspace.Register(keyspace.Type{
	Tag: 1, Name: "string", Encoding: encoding,
	Encode: func(w *snapshot.Writer, v keyspace.Value, _ int64) { w.Bytes(v.(value)) },
	Decode: func(d *keyspace.Decoder) keyspace.Value { return value(d.Text(nil)) },
})

// A value's bytes never change. APPEND may use the room after them, so a copy has none.
type value []byte

func (v value) Size() int                            { return len(v) }
func (v value) Empty() bool                          { return false }
func (v value) Copy(keyspace.Copying) keyspace.Value { return slices.Clip(v) }

func textOf(o *keyspace.Object) []byte { return o.Value().(value) }

func encoding(v keyspace.Value) string {
	if _, ok := number.ParseInt(v.(value)); ok {
		return "int"
	} else if v.Size() <= 44 {
		return "embstr"
	}
	return "raw"
}
