// Package text is Redis's strings.
package text

import (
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

// A value is replaced, never changed in place.
type value []byte

func (v value) Size() int                            { return len(v) }
func (v value) Empty() bool                          { return false }
func (v value) Copy(keyspace.Copying) keyspace.Value { return v }

func textOf(o *keyspace.Object) []byte { return o.Value().(value) }

func encoding(v keyspace.Value) string {
	if _, ok := number.ParseInt(v.(value)); ok {
		return "int"
	} else if v.Size() <= 44 {
		return "embstr"
	}
	return "raw"
}
