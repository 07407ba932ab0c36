// Package wire holds the few binary encodings that log entries and peer
// messages share. Fixed-width integers are big-endian.
package wire

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
)

// ErrMalformed reports input that ends early or holds an impossible length.
var ErrMalformed = errors.New("malformed data")

// ErrChecksum reports data that changed after it was sealed.
var ErrChecksum = errors.New("checksum mismatch")

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Checksum continues the CRC-32C sum with p. A new sum starts at zero.
func Checksum(sum uint32, p []byte) uint32 { return crc32.Update(sum, castagnoli, p) }

// Seal appends the checksum of p to p.
func Seal(p []byte) []byte { return binary.BigEndian.AppendUint32(p, Checksum(0, p)) }

// Unseal checks and removes the checksum that Seal added.
func Unseal(p []byte) ([]byte, error) {
	n := len(p) - crc32.Size
	if n < 0 || Checksum(0, p[:n]) != binary.BigEndian.Uint32(p[n:]) {
		return nil, ErrChecksum
	}
	return p[:n], nil
}

// Bit returns 1 for true and 0 for false.
func Bit(b bool) byte {
	if b {
		return 1
	}
	return 0
}

// AppendBytes appends p behind its length.
func AppendBytes(dst, p []byte) []byte {
	return Append(binary.AppendUvarint(dst, uint64(len(p))), p)
}

// A Decoder reads values from a byte slice. After the first failure every
// read returns zero, so callers check Err once, at the end.
type Decoder struct {
	rest []byte
	err  error
}

// NewDecoder returns a Decoder whose results alias p.
func NewDecoder(p []byte) Decoder { return Decoder{rest: p} }

// Err returns ErrMalformed if any read failed.
func (d *Decoder) Err() error { return d.err }

// More reports whether unread input remains.
func (d *Decoder) More() bool { return len(d.rest) > 0 }

// Len returns the number of unread bytes.
func (d *Decoder) Len() int { return len(d.rest) }

// Rest consumes all unread input.
func (d *Decoder) Rest() []byte { return d.take(uint64(len(d.rest))) }

// Byte reads one byte.
func (d *Decoder) Byte() byte {
	if p := d.take(1); p != nil {
		return p[0]
	}
	return 0
}

// Uint64 reads a fixed-width integer.
func (d *Decoder) Uint64() uint64 {
	if p := d.take(8); p != nil {
		return binary.BigEndian.Uint64(p)
	}
	return 0
}

// Uvarint reads a variable-width integer.
func (d *Decoder) Uvarint() uint64 {
	v, n := binary.Uvarint(d.rest)
	if n <= 0 {
		d.fail()
		return 0
	}
	d.rest = d.rest[n:]
	return v
}

// Count reads the number of items that follow. Each item takes at least a
// byte, so the result is safe to allocate by.
func (d *Decoder) Count() int {
	n := d.Uvarint()
	if n > uint64(len(d.rest)) {
		d.fail()
		return 0
	}
	return int(n)
}

// Bytes reads what AppendBytes wrote.
func (d *Decoder) Bytes() []byte { return d.take(d.Uvarint()) }

func (d *Decoder) take(n uint64) []byte {
	if n > uint64(len(d.rest)) {
		d.fail()
		return nil
	}
	p := d.rest[:n:n]
	d.rest = d.rest[n:]
	return p
}

func (d *Decoder) fail() { d.rest, d.err = nil, ErrMalformed }
