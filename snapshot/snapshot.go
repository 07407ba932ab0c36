// Package snapshot is the file format for zraft's whole state: a versioned,
// compressed and checksummed stream of numbers and byte strings. The packages
// that own the state decide what those values mean.
//
// A stream is a header and then frames:
//
//	header  "ZRSNAP" version:u16
//	frame   length:u32 payload checksum:u32
//
// A payload is an S2 block of at most 256 KiB before compression, and an empty
// one ends the stream. Each checksum is the CRC-32C of the header and of every
// length and payload so far, so frames cannot be changed, swapped, dropped or
// cut off unnoticed. A Reader hands out no byte before its frame has passed.
package snapshot

import "errors"

// MaxVersion is the latest version of a stream. All have the same frames; the
// version tells the owners of the state which values to expect.
const MaxVersion = 3

const (
	magic      = "ZRSNAP"
	frameBytes = 256 << 10
)

var (
	// ErrCorrupt reports a stream that is damaged, cut short or not a snapshot.
	ErrCorrupt = errors.New("snapshot is damaged")
	// ErrVersion reports a stream that a newer release wrote.
	ErrVersion = errors.New("snapshot is from a newer zraft")
)
