package cluster

import (
	"bytes"
	"errors"
	"log/slog"
	"net"
	"testing"

	"go.uber.org/goleak"

	"github.com/zraft/zraft/fsm"
)

func request(commands ...string) (r Request) {
	for _, command := range commands {
		r.Ops, r.Count = fsm.Op{Args: bytes.Fields([]byte(command))}.Append(r.Ops), r.Count+1
	}
	return r
}

func startNode(t *testing.T, dir string) *Node {
	t.Helper()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	n, err := Start(Config{Dir: dir, Listener: l, Logger: slog.New(slog.DiscardHandler)})
	if err != nil {
		t.Fatal(err)
	}
	return n
}

func TestCloseLeavesNothingBehind(t *testing.T) {
	defer goleak.VerifyNone(t, goleak.IgnoreCurrent())
	dir := t.TempDir()
	for want := 1; want <= 2; want++ {
		n := startNode(t, dir)
		if replies, err := n.Write(request("INCR n")).Wait(); err != nil || replies[0].Int() != want {
			t.Errorf("start %d: got %v, %v", want, replies, err)
		}
		if err := n.Close(); err != nil {
			t.Fatal(err)
		}
		if _, err := n.Write(request("INCR n")).Wait(); !errors.Is(err, ErrUnavailable) {
			t.Errorf("a closed node answers %v", err)
		}
	}
}
