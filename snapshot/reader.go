package snapshot

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/klauspost/compress/s2"

	"github.com/zraft/zraft/internal/wire"
)

// A Reader decodes a stream. After the first failure every read returns zero,
// and Err and Close report that failure.
type Reader struct {
	src     io.Reader
	frame   []byte
	data    []byte // the current frame, decompressed
	unread  []byte // the tail of data
	sum     uint32
	version uint16
	ended   bool
	err     error
}

// NewReader starts reading a stream from src.
func NewReader(src io.Reader) *Reader {
	r := &Reader{src: src}
	header := make([]byte, len(magic)+2)
	if !r.fill(header) {
		return r
	}
	r.sum = wire.Checksum(0, header)
	switch r.version = binary.BigEndian.Uint16(header[len(magic):]); {
	case string(header[:len(magic)]) != magic || r.version == 0:
		r.Reject("it does not start like a zraft snapshot")
	case r.version > MaxVersion:
		r.err = fmt.Errorf("%w: it has format version %d, and this release reads up to %d", ErrVersion, r.version, MaxVersion)
	}
	return r
}

// Version returns the version of the stream.
func (r *Reader) Version() uint16 { return r.version }

// Verify checks the framing and the checksums of a whole stream.
func Verify(src io.Reader) error {
	r := NewReader(src)
	for r.err == nil && !r.ended {
		r.readFrame()
	}
	return r.Close()
}

// Uvarint reads what Writer.Uvarint wrote.
func (r *Reader) Uvarint() uint64 {
	if v, n := binary.Uvarint(r.unread); n > 0 {
		r.unread = r.unread[n:]
		return v
	}
	var buf [binary.MaxVarintLen64]byte // it straddles two frames
	for i := 0; i < len(buf) && r.err == nil; i++ {
		if v, n := binary.Uvarint(r.take(buf[:i], 1)); n > 0 {
			return v
		}
	}
	r.Reject("a number is too long")
	return 0
}

// Uint64 reads what Writer.Uint64 wrote.
func (r *Reader) Uint64() uint64 {
	var buf [8]byte
	r.take(buf[:0], 8)
	return binary.BigEndian.Uint64(buf[:])
}

// Bytes appends a byte string to dst. It allocates only as the bytes arrive,
// whatever length the stream claims.
func (r *Reader) Bytes(dst []byte) []byte { return r.take(dst, r.Uvarint()) }

// Next appends the n bytes of a string whose length Uvarint has read.
func (r *Reader) Next(dst []byte, n uint64) []byte { return r.take(dst, n) }

// Skip is like Next, but keeps nothing.
func (r *Reader) Skip(n uint64) {
	for n > 0 && (len(r.unread) > 0 || r.advance()) {
		k := min(n, uint64(len(r.unread)))
		r.unread, n = r.unread[k:], n-k
	}
}

// Reject fails the stream because a value in it makes no sense.
func (r *Reader) Reject(reason string) {
	if r.err == nil {
		r.unread, r.err = nil, fmt.Errorf("%w: %s", ErrCorrupt, reason)
	}
}

// Err returns the first failure. Loops over a count from the stream must check it.
func (r *Reader) Err() error { return r.err }

// Close checks that the stream ends here. It does not close the source.
func (r *Reader) Close() error {
	if len(r.unread) > 0 || r.err == nil && !r.ended && r.readFrame() != nil {
		r.Reject("it holds more than expected")
	}
	if r.err == nil {
		if n, _ := io.ReadFull(r.src, make([]byte, 1)); n > 0 {
			r.Reject("bytes follow its end")
		}
	}
	return r.err
}

func (r *Reader) take(dst []byte, n uint64) []byte {
	for n > 0 && (len(r.unread) > 0 || r.advance()) {
		k := min(n, uint64(len(r.unread)))
		dst, r.unread, n = append(dst, r.unread[:k]...), r.unread[k:], n-k
	}
	return dst
}

// advance decompresses the next frame.
func (r *Reader) advance() bool {
	if r.err != nil {
		return false
	}
	payload := r.readFrame()
	if payload == nil {
		r.Reject("it holds less than expected")
		return false
	}
	size, err := s2.DecodedLen(payload)
	if err == nil && size <= frameBytes {
		r.data, err = s2.Decode(r.data[:cap(r.data)], payload)
	}
	if err != nil || size > frameBytes {
		r.Reject("a frame does not decompress")
		return false
	}
	r.unread = r.data
	return true
}

// readFrame returns the next payload, or nil at the end or after a failure.
func (r *Reader) readFrame() []byte {
	var length [4]byte
	if !r.fill(length[:]) {
		return nil
	}
	size := int(binary.BigEndian.Uint32(length[:]))
	if size > s2.MaxEncodedLen(frameBytes) {
		r.Reject("a frame is too long")
		return nil
	}
	r.frame = slices.Grow(r.frame[:0], size+4)[:size+4]
	if !r.fill(r.frame) {
		return nil
	}
	r.sum = wire.Checksum(wire.Checksum(r.sum, length[:]), r.frame[:size])
	if r.sum != binary.BigEndian.Uint32(r.frame[size:]) {
		r.Reject("a checksum does not match")
		return nil
	}
	if r.ended = size == 0; r.ended {
		return nil
	}
	return r.frame[:size]
}

func (r *Reader) fill(p []byte) bool {
	_, err := io.ReadFull(r.src, p)
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		r.Reject("it is cut short")
	} else {
		r.err = err
	}
	return err == nil
}
