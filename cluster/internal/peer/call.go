package peer

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"syscall"
	"time"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/internal/wire"
)

// A call is one frame each way. The request is a method and a body, and the
// response a status and a body, which is the message if the status is a failure.
const (
	statusOK byte = iota
	statusRefused
	statusFailed
)

const maxIdleLinks = 8 // per peer

// ErrRefused marks a call that certainly had no effect. After any other error,
// it may have had one.
var ErrRefused = errors.New("refused")

// A Method names what a call asks for.
type Method byte

// A Handler answers a call from another node of the cluster.
type Handler func(ctx context.Context, from raft.ServerID, method Method, body []byte) ([]byte, error)

// A Link is a standing connection to a peer, reserved for one call.
type Link struct {
	network *Network
	to      Target
	conn    net.Conn
	reader  *bufio.Reader
	dialled time.Duration // how long that took, which is two round trips at the least
}

// Link returns a connection to the target, which the caller must use for a Call. It waits for no other
// call, so it is for those that are made one at a time.
func (n *Network) Link(ctx context.Context, to Target) (*Link, error) {
	for l := n.takeIdle(to); l != nil; l = n.takeIdle(to) {
		if l.intact() {
			return l, nil
		}
		_ = l.conn.Close()
	}
	ch := channelCalls
	if _, ok := to.inShard(); ok {
		ch = channelShardCalls
	}
	began := time.Now()
	conn, err := n.dial(ctx, to, ch)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrRefused, err)
	}
	return &Link{network: n, to: to, conn: conn, reader: bufio.NewReader(conn), dialled: time.Since(began)}, nil
}

// Call makes one call to the target. It may have to wait for others of its method.
func (n *Network) Call(ctx context.Context, to Target, method Method, body []byte) ([]byte, error) {
	done, err := n.turns.take(ctx, to, method)
	if err != nil {
		return nil, err
	}
	defer done()
	l, err := n.Link(ctx, to)
	if err != nil {
		return nil, err
	}
	return l.Call(ctx, method, body)
}

// CallWithin is like Call for a target at any distance. The target has so long to answer,
// beside the time that the network takes.
func (n *Network) CallWithin(ctx context.Context, to Target, within time.Duration, method Method, body []byte) ([]byte, error) {
	done, err := n.turns.take(ctx, to, method)
	if err != nil {
		return nil, err
	}
	defer done()
	l, err := n.Link(ctx, to)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, within+l.dialled)
	defer cancel()
	return l.Call(ctx, method, body)
}

// Call makes the call and gives the link back.
func (l *Link) Call(ctx context.Context, method Method, body []byte) ([]byte, error) {
	var response []byte
	err := during(ctx, l.conn, func() (err error) {
		if err := writeFrame(l.conn, []byte{byte(method)}, body); err != nil {
			return err
		}
		if response, err = readFrame(l.reader, MaxFrameBytes); err == nil && len(response) == 0 {
			err = wire.ErrMalformed
		}
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("peer %s: %w", l.to.Addr, err)
	}
	l.network.putIdle(l)
	return decodeResponse(response)
}

func decodeResponse(response []byte) ([]byte, error) {
	if response[0] == statusOK {
		return response[1:], nil
	}
	return nil, remoteError{string(response[1:]), response[0] == statusRefused}
}

type remoteError struct {
	message string
	refused bool
}

func (e remoteError) Error() string        { return e.message }
func (e remoteError) Is(target error) bool { return e.refused && target == ErrRefused }

// intact reports whether the peer has kept an idle link open. A write sent
// into a connection that is already dead would be in doubt for no reason.
func (l *Link) intact() bool {
	socket, ok := l.conn.(*trackedConn).socket.(syscall.Conn)
	if !ok {
		return true
	}
	raw, err := socket.SyscallConn()
	if err != nil {
		return false
	}
	quiet := false
	err = raw.Control(func(fd uintptr) {
		_, _, err := syscall.Recvfrom(int(fd), make([]byte, 1), syscall.MSG_PEEK|syscall.MSG_DONTWAIT)
		quiet = errors.Is(err, syscall.EAGAIN)
	})
	return err == nil && quiet
}

func (n *Network) takeIdle(to Target) *Link {
	n.mu.Lock()
	defer n.mu.Unlock()
	links := n.idle[to]
	if len(links) == 0 {
		return nil
	}
	n.idle[to] = links[:len(links)-1]
	return links[len(links)-1]
}

func (n *Network) putIdle(l *Link) {
	n.mu.Lock()
	keep := len(n.idle[l.to]) < maxIdleLinks
	if keep {
		n.idle[l.to] = append(n.idle[l.to], l)
	}
	n.mu.Unlock()
	if !keep {
		_ = l.conn.Close()
	}
}

func (n *Network) serveCalls(conn net.Conn, from raft.ServerID, handle Handler) {
	for reader := bufio.NewReader(conn); ; {
		request, err := readFrame(reader, MaxFrameBytes)
		if err != nil || len(request) == 0 {
			return
		}
		body, err := handle(n.ctx, from, Method(request[0]), request[1:])
		if respond(conn, body, err) != nil {
			return
		}
	}
}

func respond(w io.Writer, body []byte, failure error) error {
	return respondAfter(w, nil, body, failure)
}

// respondAfter sends a response that begins with a head.
func respondAfter(w io.Writer, head, body []byte, failure error) error {
	status := statusOK
	if errors.Is(failure, ErrRefused) {
		status, body = statusRefused, []byte(failure.Error())
	} else if failure != nil {
		status, body = statusFailed, []byte(failure.Error())
	}
	return writeFrame(w, append(head, status), body)
}

// A Client is the part of a Network that makes calls.
type Client interface {
	Call(ctx context.Context, to Target, method Method, body []byte) ([]byte, error)
	Timeout(size int) time.Duration
}
