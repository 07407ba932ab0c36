package peer

import (
	"context"
	"net"
	"strings"
	"time"

	"github.com/hashicorp/raft"
)

// RaftAddress packs a node's ID into its address. Raft's stream layer is told
// only an address, and the handshake needs both.
func RaftAddress(id raft.ServerID, addr raft.ServerAddress) raft.ServerAddress {
	return raft.ServerAddress(id) + "@" + addr
}

// RaftStream returns the raft channel. It dials what RaftAddress returns.
func (n *Network) RaftStream() raft.StreamLayer { return raftStream{n} }

type raftStream struct{ network *Network }

func (s raftStream) Dial(address raft.ServerAddress, timeout time.Duration) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(s.network.ctx, timeout)
	defer cancel()
	id, addr, _ := strings.Cut(string(address), "@")
	conn, _, err := s.network.dial(ctx, Target{raft.ServerID(id), addr}, channelRaft)
	return conn, err
}

func (s raftStream) Accept() (net.Conn, error) {
	select {
	case conn := <-s.network.raftConns:
		return conn, nil
	case <-s.network.ctx.Done():
		return nil, net.ErrClosed
	}
}

func (s raftStream) Close() error {
	s.network.Close()
	return nil
}

func (s raftStream) Addr() net.Addr { return nameAddr(s.network.Self.Addr) }

// A nameAddr is an address that stays a name.
type nameAddr string

func (nameAddr) Network() string  { return "tcp" }
func (a nameAddr) String() string { return string(a) }
