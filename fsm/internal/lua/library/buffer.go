package library

import (
	"strings"

	"github.com/zraft/zraft/fsm/internal/lua"
)

// pieceBytes is the size up to which a buffer copies its bytes as it grows.
const pieceBytes = 32 << 10

// A buffer builds a string, and counts its memory as it grows. A long one lies in
// pieces until it is whole, so it takes no more memory than it has counted.
type buffer struct {
	*lua.Thread
	pieces []string
	last   []byte // what follows those
	size   int
}

func (b *buffer) add(s string) {
	b.Allocate(len(s))
	if b.size += len(s); len(b.last)+len(s) > pieceBytes {
		b.endPiece()
	}
	if len(s) > pieceBytes {
		b.pieces = append(b.pieces, s)
	} else {
		b.last = append(b.last, s...)
	}
}

func (b *buffer) addByte(c byte) {
	b.Allocate(1)
	if b.size++; len(b.last) == pieceBytes {
		b.endPiece()
	}
	b.last = append(b.last, c)
}

func (b *buffer) endPiece() { b.pieces, b.last = append(b.pieces, string(b.last)), b.last[:0] }

// text returns the whole string, without counting that copy.
func (b *buffer) text() string {
	if b.pieces == nil {
		return string(b.last)
	}
	b.endPiece()
	return strings.Join(b.pieces, "")
}

// finish returns the whole string, which it counts before it makes it.
func (b *buffer) finish() lua.Value {
	b.AllocateString(b.size)
	return lua.String(b.text())
}

func (b *buffer) push() { b.Push(b.finish()) }
