package replica

import (
	"encoding/binary"

	"github.com/zraft/zraft/cluster/internal/entry"
	"github.com/zraft/zraft/internal/wire"
	"github.com/zraft/zraft/snapshot"
)

// pieces is the replicated record of a large batch that is entering the log in parts. The leader
// appends one such batch at a time, and a new leader's first entry drops it.
type pieces struct {
	origin, sequence, size uint64
	parts                  [][]byte // never changed in place
}

// add keeps an entry.Piece, and reports whether it is the one that comes next.
func (p *pieces) add(e entry.Entry) bool {
	if e.Floor == 0 {
		*p = pieces{origin: e.Origin, sequence: e.Sequence}
	}
	if !p.has(e, e.Floor) {
		return false
	}
	p.parts, p.size = append(p.parts, e.Payload), p.size+uint64(len(e.Payload))
	return true
}

func (p *pieces) has(e entry.Entry, size uint64) bool {
	return p.origin == e.Origin && p.sequence == e.Sequence && p.size == size
}

// assemble returns the batch that an entry.Assembled stands for, if it is whole.
func (p *pieces) assemble(e entry.Entry) (_ entry.Entry, whole bool) {
	if size, _ := binary.Uvarint(e.Payload); !p.has(e, size) {
		return e, false
	}
	e.Kind, e.Payload = entry.Batch, make([]byte, 0, p.size)
	for _, part := range p.parts {
		e.Payload = wire.Append(e.Payload, part)
	}
	*p = pieces{}
	return e, true
}

func (p *pieces) encode(w *snapshot.Writer) {
	w.Uint64(p.origin)
	w.Uvarint(p.sequence)
	w.Uvarint(uint64(len(p.parts)))
	for _, part := range p.parts {
		w.Bytes(part)
	}
}

func decodePieces(r *snapshot.Reader) pieces {
	p := pieces{origin: r.Uint64(), sequence: r.Uvarint()}
	for n := r.Uvarint(); n > 0 && r.Err() == nil; n-- {
		part := r.Bytes(nil)
		p.parts, p.size = append(p.parts, part), p.size+uint64(len(part))
	}
	return p
}
