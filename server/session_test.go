package server

import (
	"bytes"
	"io"
	"log/slog"
	"testing"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/internal/host/hosttest"
	"github.com/zraft/zraft/server/internal/access"
	"github.com/zraft/zraft/server/internal/clients"
)

func TestNothingIsPoppedForAClientThatIsKnownToBeGone(t *testing.T) {
	network, log := new(hosttest.Network), slog.New(slog.DiscardHandler)
	node, err := cluster.Start(cluster.Config{Dir: t.TempDir(), Listener: network.Listen("raft"), FoundingWait: 1, Logger: log})
	if err != nil {
		t.Fatal(err)
	}
	defer node.Close()
	s := Start(Config{Node: node, RESP: network.Listen("resp"), HTTP: network.Listen("http"), Logger: log})
	defer s.Shutdown(t.Context())
	run := func(replies io.Writer, commands ...string) {
		c := s.newSession(nil, new(clients.Client), "", replies)
		c.access = access.Full
		for _, command := range commands {
			c.dispatch(bytes.Fields([]byte(command)))
			c.endGroup()
		}
	}

	var replies bytes.Buffer
	reader, gone := io.Pipe()
	_ = reader.Close()
	run(&replies, "RPUSH jobs one")
	run(gone, "PING", "BLPOP jobs 0")
	if run(&replies, "LLEN jobs"); replies.String() != ":1\r\n:1\r\n" {
		t.Errorf("got %q", replies.String())
	}
}
