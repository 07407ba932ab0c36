package fsm

import (
	"bytes"
	"cmp"
	"math"

	"github.com/zraft/zraft/fsm/internal/skiplist"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/snapshot"
)

// A decoder reads what View.Encode wrote. One that is measuring keeps none of it,
// and only checks it and adds up the memory that it would take.
type decoder struct {
	*snapshot.Reader
	seed uint64

	measuring bool
	size      int64
	room      int64 // past which measuring checks nothing, and holds no string
	most      int64 // past which it gives up
}

// Decode reads what Encode wrote. The view is good only if r reports no error.
func Decode(r *snapshot.Reader) *View { return (&decoder{Reader: r}).view() }

func (d *decoder) view() *View {
	v := new(View)
	k := &v.keyspace
	k.seed, k.clock, k.version, k.births.count = d.Uint64(), d.time(), d.Uvarint(), d.Uvarint()
	for range min(k.births.count, birthsKept) {
		k.births.marks = append(k.births.marks, uint32(d.Uvarint()))
	}
	d.seed, k.upload = k.seed, d.upload()
	var last position
	for tag := d.Uvarint(); tag != 0; tag = d.Uvarint() {
		db, key := d.Uvarint(), d.text(nil)
		at := position{db, k.hash(key), key}
		if tag >= uint64(len(kindNames)) || db >= command.Databases || k.stored(int(db), key) != nil {
			d.Reject("a key is repeated, or has an unknown type or database")
			break
		}
		// Only their order can show that keys which are not kept are all different.
		d.check(!d.measuring || last.compare(at) < 0, "the keys are out of order")
		if o := d.object(kind(tag), key); !d.measuring {
			k.link(int(db), o)
		}
		last = at
	}
	return v
}

// A position is where a key stands in a stream.
type position struct {
	db   uint64
	hash uint32
	key  []byte
}

func (p position) compare(q position) int {
	return cmp.Or(cmp.Compare(p.db, q.db), cmp.Compare(p.hash, q.hash), bytes.Compare(p.key, q.key))
}

func (d *decoder) object(k kind, key []byte) *object {
	o := &object{kind: k, key: string(key), deadline: d.time(), version: d.Uvarint()}
	switch d.count(perKey); k {
	case kindString:
		o.text = new(d.text(nil))
	case kindBoard:
		o.board = d.board()
	default:
		empty := true
		o.list = d.list(k == kindHash, func(skiplist.Entry) { empty = false })
		d.check(!empty, "a key has no members")
	}
	return o
}

func (d *decoder) count(bytes int64) {
	if d.size += bytes; d.measuring && d.size > d.most {
		d.Reject("it is too large to measure")
	}
}

func (d *decoder) overfull() bool { return d.measuring && d.size > d.room }

// check fails the stream unless a value makes sense, or was skipped.
func (d *decoder) check(ok bool, reason string) {
	if !ok && !d.overfull() {
		d.Reject(reason)
	}
}

// text appends a byte string to dst.
func (d *decoder) text(dst []byte) []byte {
	n := d.Uvarint()
	if d.count(int64(min(n, math.MaxInt64/4))); d.overfull() {
		d.Skip(n)
		return dst
	}
	return d.Next(dst, n)
}

func (d *decoder) time() int64 {
	t := d.Uvarint()
	if t > math.MaxInt64 {
		d.Reject("a time is out of range")
		return 0
	}
	return int64(t)
}

// list shows each entry to visit, and returns them all unless it is measuring.
func (d *decoder) list(withValues bool, visit func(skiplist.Entry)) *skiplist.Map {
	list, n := skiplist.New(d.seed), d.Uvarint()
	entries := make([]skiplist.Entry, min(n, skiplist.WarmSize))
	for d.count(perList); n > 0 && d.Err() == nil; n -= uint64(len(entries)) {
		entries = entries[:min(n, uint64(len(entries)))]
		for i := range entries {
			e := &entries[i]
			e.Score, e.Member = math.Float64frombits(d.Uint64()), d.text(e.Member[:0])
			if d.count(perEntry + 1); withValues {
				e.Value = d.text(e.Value[:0])
				d.count(1)
			}
			if math.IsNaN(e.Score) {
				d.Reject("a score is not a number")
				return list
			}
			visit(*e)
		}
		if d.measuring {
			continue
		}
		list.Warm(entries)
		for _, e := range entries {
			list.Put(e)
		}
	}
	return list
}
