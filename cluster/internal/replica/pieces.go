package cluster

import (
	"encoding/binary"
	"slices"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/internal/wire"
	"github.com/zraft/zraft/snapshot"
)

// A large batch enters the log in pieces, with other batches between them. One
// large entry would hold up heartbeats while it is synced, and be written again by
// bolt with its neighbours, and raft would load 64 of them to send one.
const (
	pieceBytes    = 64 << 10
	piecesAtATime = 16
)

// stage appends the pieces of a batch. The leader stages one batch at a time.
func (r *reign) stage(e entry) error {
	piece := entry{level: e.level, kind: entryPiece, origin: e.origin, sequence: e.sequence}
	for window := range slices.Chunk(e.payload, piecesAtATime*pieceBytes) {
		if err := r.open(); err != nil {
			return err
		}
		var futures []raft.ApplyFuture
		for piece.payload = range slices.Chunk(window, pieceBytes) {
			futures = append(futures, r.append(piece))
			piece.floor += uint64(len(piece.payload))
		}
		for _, future := range futures {
			if _, err := outcomeOf(future); err != nil {
				return err
			}
		}
	}
	return nil
}

// staging is the replicated record of the batch whose pieces are arriving.
type staging struct {
	origin, sequence, size uint64
	pieces                 [][]byte // never changed in place
}

// add keeps a piece, and reports whether it is the one that comes next.
func (s *staging) add(e entry) bool {
	if e.floor == 0 {
		*s = staging{origin: e.origin, sequence: e.sequence}
	}
	if !s.has(e, e.floor) {
		return false
	}
	s.pieces, s.size = append(s.pieces, e.payload), s.size+uint64(len(e.payload))
	return true
}

func (s *staging) has(e entry, size uint64) bool {
	return s.origin == e.origin && s.sequence == e.sequence && s.size == size
}

// assemble returns the batch that an entryAssembled stands for, if it is whole.
func (s *staging) assemble(e entry) (_ entry, whole bool) {
	if size, _ := binary.Uvarint(e.payload); !s.has(e, size) {
		return e, false
	}
	e.kind, e.payload = entryBatch, make([]byte, 0, s.size)
	for _, piece := range s.pieces {
		e.payload = wire.Append(e.payload, piece)
	}
	*s = staging{}
	return e, true
}

func (s *staging) encode(w *snapshot.Writer) {
	w.Uint64(s.origin)
	w.Uvarint(s.sequence)
	w.Uvarint(uint64(len(s.pieces)))
	for _, piece := range s.pieces {
		w.Bytes(piece)
	}
}

func decodeStaging(r *snapshot.Reader) staging {
	s := staging{origin: r.Uint64(), sequence: r.Uvarint()}
	for n := r.Uvarint(); n > 0 && r.Err() == nil; n-- {
		piece := r.Bytes(nil)
		s.pieces, s.size = append(s.pieces, piece), s.size+uint64(len(piece))
	}
	return s
}
