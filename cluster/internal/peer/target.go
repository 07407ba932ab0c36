package peer

import (
	"strings"

	"github.com/hashicorp/raft"
)

// A Target is a node and where to find it. The address is resolved at each dial.
type Target struct {
	ID   raft.ServerID `json:"id"`
	Addr string        `json:"addr"`
}

const anyone raft.ServerID = "*"

// InShard returns whichever node of this family is at an address, if it is of the given cluster.
// Any will do if that is empty. Its ShardHandler gets the calls.
func InShard(addr, cluster string) Target { return Target{anyone + raft.ServerID(cluster), addr} }

func (t Target) abroad() (cluster string, ok bool) {
	return strings.CutPrefix(string(t.ID), string(anyone))
}

// TargetOf returns where a member is.
func TargetOf(s raft.Server) Target { return Target{s.ID, string(s.Address)} }
