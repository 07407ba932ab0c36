package cluster

import (
	"sync/atomic"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/engine"
)

// raftGroup is the node's part in its Raft group: the library for what that documents, and the
// engine for the rest. Each mechanism names the few methods of it that it needs.
//
// Raft is nil until the node has loaded its data. No leader is known and no peer is let in before
// running is set, so most code need not check.
type raftGroup struct {
	*raft.Raft
	*engine.Engine
	running atomic.Bool
}

func (g *raftGroup) load() (err error) {
	g.Raft, err = g.Start()
	return err
}

// Members returns the latest configuration, or none until the node runs.
func (g *raftGroup) Members() []raft.Server {
	if !g.running.Load() {
		return nil
	}
	return g.Engine.Members()
}

// LastTerm returns the term of the last entry in the log.
func (g *raftGroup) LastTerm() uint64 { return g.Store.Log.LastTerm() }

// VoterAddrs returns where the voters are.
func (g *raftGroup) VoterAddrs() (addrs []string) {
	for _, voter := range g.Voters() {
		if voter.ID == g.Self.ID { // whose record may have yet to follow a move or a recovery
			voter = g.Self
		}
		addrs = append(addrs, voter.Addr)
	}
	return addrs
}
