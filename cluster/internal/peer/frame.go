package peer

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"io"
	"net"

	"github.com/zraft/zraft/internal/wire"
)

// A frame is a length, as four bytes, and that many bytes.
const (
	// MaxFrameBytes is the largest message between peers.
	MaxFrameBytes = 1 << 30
	maxJSONBytes  = 256 << 10
	readStepBytes = 1 << 20
)

// writeFrame sends the parts as one frame.
func writeFrame(w io.Writer, head []byte, body []byte) error {
	frame := append(binary.BigEndian.AppendUint32(nil, uint32(len(head)+len(body))), head...)
	if len(body) <= readStepBytes {
		_, err := w.Write(append(frame, body...))
		return err
	}
	_, err := (&net.Buffers{frame, body}).WriteTo(w)
	return err
}

// readFrame allocates as the bytes arrive, whatever length the frame claims.
func readFrame(r io.Reader, limit int) ([]byte, error) {
	var header [4]byte
	if _, err := io.ReadFull(r, header[:]); err != nil {
		return nil, err
	}
	size := int64(binary.BigEndian.Uint32(header[:]))
	if size > int64(limit) {
		return nil, fmt.Errorf("frame of %d bytes exceeds the limit of %d", size, limit)
	}
	var frame []byte
	for have := 0; have < int(size); have = len(frame) {
		step := min(int(size)-have, max(have, readStepBytes))
		frame = wire.Grow(frame, step)[:have+step]
		if _, err := io.ReadFull(r, frame[have:]); err != nil {
			return nil, err
		}
	}
	return frame, nil
}

func writeJSON[T hello | welcome](w io.Writer, message T) error {
	body, err := json.Marshal(message)
	if err != nil {
		return err
	}
	return writeFrame(w, []byte(protocol), body)
}

func readJSON[T hello | welcome](r io.Reader) (message T, err error) {
	frame, err := readFrame(r, maxJSONBytes)
	if err != nil {
		return message, fmt.Errorf("handshake (do both nodes have the same kind of peer TLS?): %w", err)
	}
	if len(frame) < len(protocol) || string(frame[:len(protocol)]) != protocol {
		return message, fmt.Errorf("peer speaks %.6q, not %q", frame, protocol)
	}
	err = json.Unmarshal(frame[len(protocol):], &message)
	return message, err
}
