package peer

import (
	"cmp"
	"context"
	"fmt"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/shardmap"
)

// A Profile is what a node tells anyone who probes it.
type Profile struct {
	Target
	Cluster  string             `json:"cluster"` // empty while the node has none
	Peers    []string           `json:"peers"`   // as it was started with
	Founders raft.Configuration `json:"founders"`
	Leader   Target             `json:"leader"`
	// The first release, which knows no levels, leaves these out.
	Level            uint8          `json:"level"`           // of its cluster
	FoundingLevel    uint8          `json:"offer"`           // the level at which it would found one
	FoundingObstacle string         `json:"doubt,omitempty"` // why it would not found one yet
	Place            shardmap.Place `json:"place,omitzero"`
	NewShardNodes    []string       `json:"heirs,omitempty"` // the addresses of the group that its shard is being split for
	// MaxLevel is that of its release. Those before level 3 leave it out.
	MaxLevel uint8 `json:"maxLevel,omitempty"`
}

// RootID returns the ID that all shards share, which is the cluster ID that the first one was founded with.
func (p Profile) RootID() string { return cmp.Or(p.Place.RootID, p.Cluster) }

// A ProbeKind says what a probe reveals about its sender. An empty node listens for that
// before it founds a cluster, in case it once belonged to one. See Callers.
type ProbeKind uint8

// The kinds of probe.
const (
	ProbeNamed     ProbeKind = iota // the sender's cluster exists
	ProbeAnonymous                  // nothing
	ProbeForMember                  // that cluster exists, and expects a member at this address
)

// Probe asks whoever is at addr about itself.
func (n *Network) Probe(ctx context.Context, addr string) (Profile, error) {
	return n.ProbeAs(ctx, addr, ProbeNamed)
}

// ProbeAs is Probe, of any kind.
func (n *Network) ProbeAs(ctx context.Context, addr string, kind ProbeKind) (Profile, error) {
	h := n.hello(channelProbe, "")
	switch kind {
	case ProbeAnonymous:
		h.Cluster = ""
	case ProbeForMember:
		h.To = anyone
	case ProbeNamed:
	}
	conn, answer, err := n.connect(ctx, addr, h)
	if err != nil {
		return Profile{}, err
	}
	_ = conn.Close()
	if answer.Profile == nil {
		return Profile{}, fmt.Errorf("peer %s sent no profile", addr)
	}
	return *answer.Profile, nil
}
