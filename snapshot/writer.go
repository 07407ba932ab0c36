package snapshot

import (
	"encoding/binary"
	"io"

	"github.com/klauspost/compress/s2"

	"github.com/zraft/zraft/internal/wire"
)

// A Writer encodes a stream. After the first failure it writes nothing more,
// and Err and Close report that failure.
type Writer struct {
	dst     io.Writer
	version uint16
	plain   bool
	pending []byte
	frame   []byte
	sum     uint32
	err     error
}

// NewWriter starts a stream of version 1 on dst.
func NewWriter(dst io.Writer) *Writer { return NewVersionWriter(dst, 1) }

// NewVersionWriter starts a stream of the given version on dst.
func NewVersionWriter(dst io.Writer, version uint16) *Writer {
	header := binary.BigEndian.AppendUint16([]byte(magic), version)
	w := &Writer{dst: dst, version: version, sum: wire.Checksum(0, header)}
	_, w.err = dst.Write(header)
	return w
}

// NewPlainWriter writes only the values, with no header, frames or
// compression. That cannot be read back, but it is the form to hash.
func NewPlainWriter(dst io.Writer) *Writer { return NewPlainVersionWriter(dst, 1) }

// NewPlainVersionWriter is like NewPlainWriter, for the values of the given version.
func NewPlainVersionWriter(dst io.Writer, version uint16) *Writer {
	return &Writer{dst: dst, version: version, plain: true}
}

// Version returns the version of the stream.
func (w *Writer) Version() uint16 { return w.version }

// Uvarint writes a number that is usually small.
func (w *Writer) Uvarint(v uint64) {
	w.pending = binary.AppendUvarint(w.pending, v)
	w.flushFull()
}

// Uint64 writes a number in eight bytes.
func (w *Writer) Uint64(v uint64) {
	w.pending = binary.BigEndian.AppendUint64(w.pending, v)
	w.flushFull()
}

// Bytes writes a byte string.
func (w *Writer) Bytes(p []byte) {
	w.pending = wire.AppendBytes(w.pending, p)
	w.flushFull()
}

// Err returns the first failure, so that a long job can stop early.
func (w *Writer) Err() error { return w.err }

// Close ends the stream. It does not close the destination.
func (w *Writer) Close() error {
	if len(w.pending) > 0 {
		w.writeFrame(w.pending)
	}
	w.writeFrame(nil)
	return w.err
}

func (w *Writer) flushFull() {
	if len(w.pending) < frameBytes {
		return
	}
	rest := w.pending
	for ; len(rest) >= frameBytes; rest = rest[frameBytes:] {
		w.writeFrame(rest[:frameBytes])
	}
	w.pending = append(w.pending[:0], rest...)
}

func (w *Writer) writeFrame(data []byte) {
	if w.err != nil {
		return
	}
	if w.plain {
		_, w.err = w.dst.Write(data)
		return
	}
	if need := 4 + s2.MaxEncodedLen(len(data)) + 4; need > len(w.frame) {
		w.frame = make([]byte, need)
	}
	size := 0
	if len(data) > 0 {
		size = len(s2.Encode(w.frame[4:], data))
	}
	binary.BigEndian.PutUint32(w.frame, uint32(size))
	frame := w.frame[:4+size]
	w.sum = wire.Checksum(w.sum, frame)
	_, w.err = w.dst.Write(binary.BigEndian.AppendUint32(frame, w.sum))
}
