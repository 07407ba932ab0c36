// Package peertest starts peer networks in memory, for the tests of mechanisms that make calls.
package peertest

import (
	"cmp"
	"log/slog"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/internal/host/hosttest"
)

// Node returns the node whose ID and address are both this name.
func Node(name string) peer.Target { return peer.Target{ID: raft.ServerID(name), Addr: name} }

// Start returns the open network of a node in a cluster, until the test ends. The options need only
// Self and the handlers that the test uses. All nodes have the root ID "root" unless they say otherwise.
func Start(t *testing.T, on *hosttest.Network, cluster string, o peer.Options) *peer.Network {
	o.Listener, o.Dial, o.Logger = on.Listen(o.Self.Addr), on.Dial, slog.New(slog.DiscardHandler)
	o.CallTimeout = cmp.Or(o.CallTimeout, 2*time.Second)
	if o.RootID == nil {
		o.RootID = func() string { return "root" }
	}
	if o.Profile == nil {
		o.Profile = func() peer.Profile { return peer.Profile{Target: o.Self, Cluster: cluster} }
	}
	n := peer.New(o)
	n.SetCluster(cluster)
	n.Open()
	n.Listen()
	t.Cleanup(n.Close)
	return n
}
