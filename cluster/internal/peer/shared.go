package peer

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"net"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/internal/wire"
)

// Shared calls go to another shard over one connection, many at a time, and are answered in any order.
// Each frame begins with one byte, the number of its call, which is free again once that is answered.
// A call is one frame each way, so a library for whole streams would add nothing but its windows.

const maxSharedCalls = 256

// A sharedLink is that connection, from its dial until it fails.
type sharedLink struct {
	ctx  context.Context // ends with the link
	fail context.CancelCauseFunc

	free      chan byte // the numbers that no call has; empty until the dial has succeeded
	responses [maxSharedCalls]chan []byte
	writing   chan struct{} // is held like a mutex
	conn      net.Conn
}

// CallShared is like Call to a target from InShard, whose cluster must be at level 3. It is for calls
// that are safe to repeat, since one that gives up takes the others down with it.
func (n *Network) CallShared(ctx context.Context, to Target, method Method, body []byte) ([]byte, error) {
	l := n.sharedLink(to)
	var number byte
	select {
	case number = <-l.free:
	case <-l.ctx.Done():
		return nil, fmt.Errorf("%w: %w", ErrRefused, context.Cause(l.ctx))
	case <-ctx.Done():
		return nil, fmt.Errorf("%w: %w", ErrRefused, ctx.Err())
	}
	if ctx.Err() != nil { // and so it need not take the others down
		l.free <- number
		return nil, fmt.Errorf("%w: %w", ErrRefused, ctx.Err())
	}
	defer context.AfterFunc(ctx, func() { l.fail(ctx.Err()) })()
	l.writing <- struct{}{}
	if err := writeFrame(l.conn, []byte{number, byte(method)}, body); err != nil {
		l.fail(err)
	}
	<-l.writing
	select {
	case response := <-l.responses[number]:
		l.free <- number
		return decodeResponse(response)
	case <-l.ctx.Done():
		return nil, fmt.Errorf("peer %s: %w", to.Addr, context.Cause(l.ctx))
	}
}

func (n *Network) sharedLink(to Target) *sharedLink {
	n.mu.Lock()
	defer n.mu.Unlock()
	if l := n.shared[to]; l != nil && l.ctx.Err() == nil {
		return l
	}
	l := &sharedLink{free: make(chan byte, maxSharedCalls), writing: make(chan struct{}, 1)}
	l.ctx, l.fail = context.WithCancelCause(n.ctx)
	n.shared[to] = l
	go func() {
		conn, err := n.dial(l.ctx, to, channelSharedCalls)
		if err == nil {
			err = during(l.ctx, conn, func() error { return l.run(conn) })
		}
		l.fail(err)
		n.mu.Lock()
		defer n.mu.Unlock()
		if n.shared[to] == l {
			delete(n.shared, to)
		}
	}()
	return l
}

// run lets calls begin, and hands out their responses until the connection fails.
func (l *sharedLink) run(conn net.Conn) error {
	l.conn = conn
	for number := range maxSharedCalls {
		l.responses[number] = make(chan []byte, 1)
		l.free <- byte(number)
	}
	for reader := bufio.NewReader(conn); ; {
		frame, err := readFrame(reader, MaxFrameBytes)
		if err != nil {
			return err
		} else if len(frame) < 2 {
			return wire.ErrMalformed
		}
		select {
		case l.responses[frame[0]] <- frame[1:]:
		default:
			return errors.New("a call was answered twice")
		}
	}
}

func (n *Network) serveShared(conn net.Conn, from raft.ServerID) {
	underWay, writing := make(chan struct{}, maxSharedCalls), make(chan struct{}, 1)
	for reader := bufio.NewReader(conn); ; {
		underWay <- struct{}{}
		request, err := readFrame(reader, MaxFrameBytes)
		if err != nil || len(request) < 2 {
			return
		}
		go func() {
			body, err := n.ShardHandler(n.ctx, from, Method(request[1]), request[2:])
			writing <- struct{}{}
			if respondAfter(conn, request[:1:1], body, err) != nil {
				_ = conn.Close()
			}
			<-writing
			<-underWay
		}()
	}
}
