package fsm

import (
	"encoding/binary"
	"fmt"
	"iter"

	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/placement"
	"github.com/zraft/zraft/internal/wire"
)

// An Op is a command and the connection state that it depends on. Its encoding
// is stored in the log:
//
//	flags:u8 [slot:uvarint] [stamp:u64] database:u8 count:uvarint (length:uvarint bytes)...
//
// Encoded ops are joined by concatenation.
type Op struct {
	DB    int
	RESP3 bool
	Args  [][]byte // the command's name comes first

	joined bool // it belongs to the same unit as the one before

	addressed bool // see To
	slot      int
	stamp     placement.Stamp // see By
}

const (
	flagRESP3     = 1
	flagJoined    = 2 // from level 2
	flagAddressed = 4 // likewise
	flagStamped   = 8 // from level 3
)

// Append appends the encoded op to dst.
func (op Op) Append(dst []byte) []byte {
	var flags byte
	if op.RESP3 {
		flags |= flagRESP3
	}
	if op.joined {
		flags |= flagJoined
	}
	if op.stamp != 0 {
		flags |= flagStamped
	}
	if dst = append(dst, flags); op.addressed {
		dst[len(dst)-1] |= flagAddressed
		dst = binary.AppendUvarint(dst, uint64(op.slot))
	}
	if op.stamp != 0 {
		dst = binary.BigEndian.AppendUint64(dst, uint64(op.stamp))
	}
	dst = binary.AppendUvarint(append(dst, byte(op.DB)), uint64(len(op.Args)))
	for _, arg := range op.Args {
		dst = wire.AppendBytes(dst, arg)
	}
	return dst
}

// decode reads the next op into op, reusing its Args, and finds its handler.
func (op *Op) decode(d *wire.Decoder, level Level) (*tableEntry, error) {
	flags, known := d.Byte(), byte(flagRESP3)
	if level > FirstLevel {
		known |= flagJoined | flagAddressed
	}
	if level >= placement.Level {
		known |= flagStamped
	}
	if op.joined, op.addressed = flags&flagJoined != 0, flags&flagAddressed != 0; op.addressed {
		op.slot = int(d.Uvarint())
	}
	if op.stamp = 0; flags&flagStamped != 0 {
		op.stamp = placement.Stamp(d.Uint64())
	}
	op.RESP3, op.DB, op.Args = flags&flagRESP3 != 0, int(d.Byte()), op.Args[:0]
	for range d.Count() {
		op.Args = append(op.Args, d.Bytes())
	}
	if d.Err() != nil || flags&^known != 0 || op.DB >= command.Databases || len(op.Args) == 0 {
		return nil, fmt.Errorf("operation: %w", wire.ErrMalformed)
	}
	if string(op.Args[0]) == beginCommand.Name {
		return &beginCommand, nil
	}
	cmd := lookup(op.Args)
	if cmd == nil && level > FirstLevel {
		cmd = unlisted[string(op.Args[0])]
	}
	if cmd == nil || !level.has(&cmd.Spec) {
		return nil, fmt.Errorf("this release cannot run %q with %d arguments at level %d", command.Excerpt(op.Args[0]), len(op.Args)-1, level)
	}
	return cmd, nil
}

// Check reports whether Apply would understand the encoded operations.
func Check(ops []byte) error { return MaxLevel.Check(ops) }

// Check reports whether Run would understand the encoded operations at this level.
func (l Level) Check(ops []byte) error {
	var op Op
	for d := wire.NewDecoder(ops); d.More(); {
		if _, err := op.decode(&d, l); err != nil {
			return err
		}
	}
	return nil
}

// each yields encoded operations, as far as they can be understood. It reuses the Op.
func each(ops []byte) iter.Seq2[*tableEntry, *Op] {
	return func(yield func(*tableEntry, *Op) bool) {
		var op Op
		for d := wire.NewDecoder(ops); d.More(); {
			if cmd, err := op.decode(&d, MaxLevel); err != nil || !yield(cmd, &op) {
				return
			}
		}
	}
}

// Ops yields the encoded operations, as far as they can be understood. Each one's
// Args are good until the next.
func Ops(ops []byte) iter.Seq[Op] {
	return func(yield func(Op) bool) {
		for _, op := range Specs(ops) {
			if !yield(op) {
				return
			}
		}
	}
}

// AppendJoined appends encoded operations as one unit, which a batch's share does
// not cut. The first level has neither.
func AppendJoined(dst, ops []byte) []byte {
	start := len(dst)
	dst = wire.Append(dst, ops)
	var op Op
	for d := wire.NewDecoder(ops); ; {
		if _, err := op.decode(&d, MaxLevel); err != nil || !d.More() {
			return dst
		}
		dst[start+len(ops)-d.Len()] |= flagJoined
	}
}

// firstUnit returns the first of the encoded operations, and those that belong with it.
func firstUnit(ops []byte) []byte {
	var op Op
	d := wire.NewDecoder(ops)
	for pending := uint64(1); pending > 0 && d.More(); pending-- {
		cmd, _ := op.decode(&d, MaxLevel)
		pending += guarded(cmd, &op)
	}
	return ops[:len(ops)-d.Len()]
}
