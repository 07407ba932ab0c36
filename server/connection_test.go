package server

import (
	"bufio"
	"context"
	"errors"
	"net"
	"strings"
	"testing"

	"github.com/zraft/zraft/server/internal/clients"
	"github.com/zraft/zraft/server/internal/conn"
)

// A lastListener has accepted one connection just before it was closed.
type lastListener struct {
	net.Listener
	last net.Conn
}

func (l *lastListener) Accept() (c net.Conn, err error) {
	if c, l.last = l.last, nil; c == nil {
		err = net.ErrClosed
	}
	return c, err
}

func TestAClientThatComesAsTheNodeStopsIsToldToRetry(t *testing.T) {
	s := &Server{clients: clients.NewRegistry(10), connConfig: conn.Config{Budget: new(conn.Budget)}}
	s.serving, s.stop = context.WithCancel(t.Context())
	s.stop()
	s.clients.Close(clients.Conn.Interrupt)
	client, socket := net.Pipe()
	defer client.Close()
	if _, err := (&listener{Listener: &lastListener{last: socket}, server: s}).Accept(); !errors.Is(err, net.ErrClosed) {
		t.Fatal(err)
	}
	if reply, err := bufio.NewReader(client).ReadString('\n'); !strings.HasPrefix(reply, "-CLUSTERDOWN this node is stopping") {
		t.Errorf("got %q, %v", reply, err)
	}
}
