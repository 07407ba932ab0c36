package fsm

import (
	"encoding/binary"
	"fmt"

	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/wire"
)

// An Op is a command and the connection state that it depends on. Its encoding
// is stored in the log:
//
//	flags:u8 database:u8 count:uvarint (length:uvarint bytes)...
//
// Encoded ops are joined by concatenation.
type Op struct {
	DB    int
	RESP3 bool
	Args  [][]byte // the command's name comes first
}

const flagRESP3 = 1

// Append appends the encoded op to dst.
func (op Op) Append(dst []byte) []byte {
	var flags byte
	if op.RESP3 {
		flags |= flagRESP3
	}
	dst = binary.AppendUvarint(append(dst, flags, byte(op.DB)), uint64(len(op.Args)))
	for _, arg := range op.Args {
		dst = wire.AppendBytes(dst, arg)
	}
	return dst
}

// decode reads the next op into op, reusing its Args, and finds its handler.
func (op *Op) decode(d *wire.Decoder) (*tableEntry, error) {
	flags := d.Byte()
	op.RESP3, op.DB, op.Args = flags&flagRESP3 != 0, int(d.Byte()), op.Args[:0]
	for range d.Count() {
		op.Args = append(op.Args, d.Bytes())
	}
	if d.Err() != nil || flags&^flagRESP3 != 0 || op.DB >= command.Databases || len(op.Args) == 0 {
		return nil, fmt.Errorf("operation: %w", wire.ErrMalformed)
	}
	if string(op.Args[0]) == beginCommand.Name {
		return &beginCommand, nil
	}
	cmd, err := lookup(op.Args)
	if err != nil || cmd.run == nil {
		return nil, fmt.Errorf("this release cannot run %q with %d arguments", command.Excerpt(op.Args[0]), len(op.Args)-1)
	}
	return cmd, nil
}

// Check reports whether Apply would understand the encoded operations.
func Check(ops []byte) error {
	var op Op
	for d := wire.NewDecoder(ops); d.More(); {
		if _, err := op.decode(&d); err != nil {
			return err
		}
	}
	return nil
}
