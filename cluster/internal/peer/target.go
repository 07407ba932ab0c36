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

// anyone stands in for the ID of a node whose ID does not matter.
const anyone raft.ServerID = "*"

// InShard returns a target in another shard: whichever node is at the address, provided that
// it has our root ID and the given cluster ID. An empty cluster ID matches any. Calls to
// such a target go to its ShardHandler.
func InShard(addr, cluster string) Target { return Target{anyone + raft.ServerID(cluster), addr} }

// inShard undoes InShard.
func (t Target) inShard() (cluster string, ok bool) {
	return strings.CutPrefix(string(t.ID), string(anyone))
}

// TargetOf returns where a member is.
func TargetOf(s raft.Server) Target { return Target{s.ID, string(s.Address)} }
