package peer

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"slices"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"

	"github.com/hashicorp/raft"
)

// A pipeListener is a port without a socket.
type pipeListener struct {
	net.Listener
	conns chan net.Conn
}

func (l pipeListener) Accept() (net.Conn, error) {
	if conn, open := <-l.conns; open {
		return conn, nil
	}
	return nil, net.ErrClosed
}

func (l pipeListener) Close() error {
	close(l.conns)
	return nil
}

// pipes is a network in memory. It numbers the connections that are dialled.
type pipes struct {
	listeners map[string]pipeListener

	mu      sync.Mutex
	dialled int
	closed  []int
}

type numberedConn struct {
	net.Conn
	pipes  *pipes
	number int
}

func (c numberedConn) Close() error {
	c.pipes.mu.Lock()
	defer c.pipes.mu.Unlock()
	c.pipes.closed = append(c.pipes.closed, c.number)
	return c.Conn.Close()
}

func (p *pipes) dial(_ context.Context, addr string) (net.Conn, error) {
	l, listening := p.listeners[addr]
	if !listening {
		return nil, syscall.ECONNREFUSED
	}
	here, there := net.Pipe()
	l.conns <- there
	p.mu.Lock()
	defer p.mu.Unlock()
	p.dialled++
	return numberedConn{here, p, p.dialled}, nil
}

// startOnPipes returns two nodes of one cluster, which answer a call with its body.
func startOnPipes(t *testing.T) (p *pipes, a, b *Network) {
	p = &pipes{listeners: map[string]pipeListener{}}
	start := func(name string) *Network {
		p.listeners[name] = pipeListener{conns: make(chan net.Conn)}
		n := New(Options{
			Self: Target{raft.ServerID(name), name}, Listener: p.listeners[name], Dial: p.dial, Logger: slog.New(slog.DiscardHandler),
			Handler: func(_ context.Context, _ raft.ServerID, _ Method, body []byte) ([]byte, error) { return body, nil },
		})
		n.Listen()
		t.Cleanup(n.Close)
		n.SetCluster("ours")
		n.Open()
		return n
	}
	return p, start("a"), start("b")
}

func TestNodesCanTalkWithoutSockets(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p, a, b := startOnPipes(t)
		for range 2 {
			if body, err := a.Call(t.Context(), b.Self, 1, []byte("hello")); string(body) != "hello" {
				t.Errorf("got %q, %v", body, err)
			}
		}
		if p.dialled != 1 {
			t.Errorf("two calls took %d connections", p.dialled)
		}
		if _, err := a.Call(t.Context(), Target{"c", "c"}, 1, nil); !errors.Is(err, ErrRefused) || !errors.Is(err, syscall.ECONNREFUSED) {
			t.Errorf("calling nobody: %v", err)
		}
	})
}

func TestConnectionsCloseInTheOrderOfOpening(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p, a, b := startOnPipes(t)
		const links = 30
		for range links {
			if _, err := a.Link(t.Context(), b.Self); err != nil {
				t.Fatal(err)
			}
		}
		if a.ChangeCluster("another"); len(p.closed) != links || !slices.IsSorted(p.closed) {
			t.Errorf("they closed in the order %v", p.closed)
		}
	})
}
