package peer

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"time"

	"github.com/zraft/zraft/internal/wire"
)

// A stream is a call with a body of any size, on a connection of its own: a
// frame that describes the body, the body, and a response as to a call.

// maxSilence is how long either end of a stream may keep the other waiting.
const maxSilence = 5 * time.Second

// A StreamHandler answers a stream. The description says where the body ends.
type StreamHandler func(ctx context.Context, description []byte, body io.Reader) ([]byte, error)

// Stream sends a body to the target and returns its response.
func (n *Network) Stream(ctx context.Context, to Target, description []byte, body io.Reader) (response []byte, err error) {
	conn, err := n.dial(ctx, to, channelStream)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	err = during(ctx, conn, func() error {
		if err := writeFrame(idleLimited{conn}, nil, description); err != nil {
			return err
		}
		if _, err := io.Copy(idleLimited{conn}, body); err != nil {
			return err
		}
		response, err = readFrame(conn, maxJSONBytes)
		return err
	})
	if err == nil && len(response) == 0 {
		err = wire.ErrMalformed
	}
	if err != nil {
		return nil, fmt.Errorf("peer %s: %w", to.Addr, err)
	}
	return decodeResponse(response)
}

func (n *Network) serveStream(conn net.Conn) {
	if description, err := readFrame(idleLimited{conn}, maxJSONBytes); err == nil {
		body, err := n.StreamHandler(n.ctx, description, idleLimited{conn})
		_ = respond(idleLimited{conn}, body, err) // the sender will try again
	}
}

// An idleLimited connection fails once the other end has been silent for maxSilence.
type idleLimited struct{ conn net.Conn }

func (c idleLimited) Read(p []byte) (int, error) {
	if err := c.conn.SetReadDeadline(time.Now().Add(maxSilence)); err != nil {
		return 0, err
	}
	return c.conn.Read(p)
}

func (c idleLimited) Write(p []byte) (int, error) {
	err := c.conn.SetWriteDeadline(time.Now().Add(maxSilence))
	n, writeErr := c.conn.Write(p)
	return n, errors.Join(err, writeErr)
}
