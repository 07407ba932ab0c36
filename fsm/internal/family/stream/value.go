// Package stream is Redis's streams, without consumer groups.
package stream

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"math"
	"sort"
	"strconv"

	"github.com/zraft/zraft/fsm/internal/deque"
	"github.com/zraft/zraft/fsm/internal/handler"
	"github.com/zraft/zraft/fsm/internal/keyspace"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/internal/wire"
	"github.com/zraft/zraft/snapshot"
)

// Type is that of streams.
var Type = keyspace.Register(keyspace.Type{
	Tag: 7, Since: 2, Name: "stream", Awaited: true, Encode: encode, Decode: decode,
	Encoding: func(keyspace.Value) string { return "stream" },
})

// A stream keeps its entries in order of ID, each as
//
//	millis:u64 sequence:u64 count:uvarint (length:uvarint bytes)...
type stream struct {
	entries *deque.Deque
	last    id // the highest that was ever added
}

func (s *stream) Size() int                            { return keyspace.DequeSize(s.entries) }
func (s *stream) Empty() bool                          { return false }
func (s *stream) Copy(keyspace.Copying) keyspace.Value { return &stream{s.entries.Clone(), s.last} }

// find returns the stream under key. A missing one has a nil object, and reads as empty.
func find(a *keyspace.Access, key []byte) (*keyspace.Object, stream, error) {
	o, err := a.FindType(key, Type)
	if o == nil {
		return nil, stream{}, err
	}
	return o, *o.Value().(*stream), nil
}

func edit(c *handler.Call, o *keyspace.Object, change func(*stream)) {
	c.Edit(o, func(v keyspace.Value) bool {
		change(v.(*stream))
		return true
	})
}

// before counts the entries whose ID is lower, and through those whose ID is no higher.
func (s stream) before(i id) int  { return s.count(i, 0) }
func (s stream) through(i id) int { return s.count(i, 1) }

func (s stream) count(i id, order int) int {
	return sort.Search(s.entries.Len(), func(at int) bool { return idOf(s.entries.At(at)).compare(i) >= order })
}

type id struct{ millis, sequence uint64 }

var maxID = id{math.MaxUint64, math.MaxUint64}

func (i id) compare(j id) int {
	return cmp.Or(cmp.Compare(i.millis, j.millis), cmp.Compare(i.sequence, j.sequence))
}

func (i id) text() []byte {
	return strconv.AppendUint(append(strconv.AppendUint(make([]byte, 0, 24), i.millis, 10), '-'), i.sequence, 10)
}

// next returns the following ID, unless i is maxID.
func (i id) next() id {
	if i.sequence++; i.sequence == 0 {
		i.millis++
	}
	return i
}

var errBadID = errors.New("ERR Invalid stream ID specified as stream command argument")

// parseID reads "millis[-sequence]".
func parseID(arg []byte, sequence uint64) (id, error) {
	part := func(text []byte) (uint64, bool) {
		n, err := strconv.ParseUint(string(bytes.TrimPrefix(bytes.TrimLeft(text, " "), []byte("+"))), 10, 64)
		return n, err == nil
	}
	if len(arg) > 127 {
		return id{}, errBadID
	}
	first, second, both := bytes.Cut(arg, []byte("-"))
	millis, ok := part(first)
	if both && ok {
		sequence, ok = part(second)
	}
	if !ok {
		return id{}, errBadID
	}
	return id{millis, sequence}, nil
}

const idBytes = 16

func idOf(entry []byte) id {
	return id{binary.BigEndian.Uint64(entry), binary.BigEndian.Uint64(entry[8:])}
}

func newEntry(i id, fields [][]byte) []byte {
	size := idBytes + 1
	for _, field := range fields {
		size += 2 + len(field)
	}
	entry := binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(make([]byte, 0, size), i.millis), i.sequence)
	entry = binary.AppendUvarint(entry, uint64(len(fields)))
	for _, field := range fields {
		entry = wire.AppendBytes(entry, field)
	}
	return entry
}

func writeEntry(w *resp.Writer, entry []byte) {
	if w.Costly(len(entry)) { // it may have a million fields
		w.Later(0, func(w *resp.Writer) { writeEntry(w, entry) })
		return
	}
	d := wire.NewDecoder(entry[idBytes:])
	n := d.Count()
	w.Array(2)
	w.Bulk(idOf(entry).text())
	w.Array(n)
	for range n {
		w.Bulk(d.Bytes())
	}
}

func wellFormed(entry []byte) bool {
	d := wire.NewDecoder(entry[min(idBytes, len(entry)):])
	n := d.Count()
	for range n {
		d.Bytes()
	}
	return d.Err() == nil && !d.More() && n > 0 && n%2 == 0
}

func encode(w *snapshot.Writer, v keyspace.Value, _ int64) {
	s := v.(*stream)
	w.Uvarint(s.last.millis)
	w.Uvarint(s.last.sequence)
	keyspace.EncodeDeque(w, s.entries)
}

func decode(d *keyspace.Decoder) keyspace.Value {
	s, previous := &stream{last: id{d.Uvarint(), d.Uvarint()}}, id{}
	s.entries = d.Deque(func(entry []byte) {
		ok := wellFormed(entry) && previous.compare(idOf(entry)) < 0 && idOf(entry).compare(s.last) <= 0
		if d.Check(ok, "a stream's entry is malformed or out of order"); ok {
			previous = idOf(entry)
		}
	})
	return s
}
