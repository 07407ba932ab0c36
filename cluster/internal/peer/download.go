package peer

import (
	"context"
	"fmt"
	"io"
	"net"
	"time"
)

// A download is a call to another shard with an answer of any size, on a connection of its
// own: a frame for the request, and responses as to a call, until an empty one.

// maxDownloadSilence is long, as the other end may be waiting for its own client.
const maxDownloadSilence = 10 * time.Minute

// A DownloadHandler answers a download.
type DownloadHandler func(ctx context.Context, request []byte, w io.Writer) error

// Download returns the answer of a target from InShard. It can be read until ctx ends.
func (n *Network) Download(ctx context.Context, from Target, request []byte) (io.ReadCloser, error) {
	done, err := n.turns.take(ctx, from, noMethod)
	if err != nil {
		return nil, err
	}
	conn, err := n.dial(ctx, from, channelDownload)
	if err != nil {
		done()
		return nil, err
	}
	r, w := io.Pipe()
	go func() {
		defer done()
		defer conn.Close()
		w.CloseWithError(during(ctx, conn, func() error { return download(conn, request, w) }))
	}()
	return r, nil
}

func download(conn net.Conn, request []byte, w io.Writer) error {
	for err := writeFrame(conn, nil, request); ; {
		var piece []byte
		if err == nil {
			_ = conn.SetReadDeadline(time.Now().Add(maxDownloadSilence))
			piece, err = readFrame(conn, MaxFrameBytes)
		}
		if err != nil || len(piece) == 0 {
			return fmt.Errorf("peer %s broke off: %v", conn.RemoteAddr(), err) //nolint:errorlint // io.EOF must not pass for the end
		}
		if piece, err = decodeResponse(piece); len(piece) == 0 {
			return err
		}
		if _, err := w.Write(piece); err != nil {
			return err
		}
	}
}

func (n *Network) serveDownload(conn net.Conn) {
	if request, err := readFrame(idleLimited{conn}, maxJSONBytes); err == nil {
		_ = conn.SetWriteDeadline(time.Now().Add(maxDownloadSilence))
		_ = respond(conn, nil, n.DownloadHandler(n.ctx, request, responseWriter{conn}))
	}
}

// A responseWriter sends each write as one response.
type responseWriter struct{ conn net.Conn }

func (r responseWriter) Write(p []byte) (int, error) {
	if len(p) == 0 {
		return 0, nil
	}
	_ = r.conn.SetWriteDeadline(time.Now().Add(maxDownloadSilence))
	return len(p), respond(r.conn, p, nil)
}
