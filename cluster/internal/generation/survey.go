package generation

import (
	"context"
	"fmt"
	"slices"

	"github.com/zraft/zraft/cluster/internal/peer"
)

// A Probe asks all the addresses at once. Those that do not answer leave an empty profile.
type Probe func(ctx context.Context, addrs []string) []peer.Profile

// A Refusal is an error that no later attempt can overcome.
type Refusal string

func (r Refusal) Error() string { return string(r) }

// A Group names the nodes to look for.
type Group struct {
	RootID string
	First  int      // its first slot
	Voters []string // where it was last seen
	Others []string // where else to ask
	Except string   // a cluster that does not count, as it is the one that asks
}

// A Findings is what was found at the addresses of a Group.
type Findings struct {
	Leader     *peer.Profile
	Members    []peer.Profile // of any generation that may serve
	Candidates []peer.Profile // that have not been refused
	Splitting  []peer.Profile // that only follow another shard, until a split
	Related    []peer.Profile // all that are of any shard

	voters, present, vacant int
}

// Survey takes a found. It also asks any leader that a member names.
func Survey(ctx context.Context, probe Probe, g Group) Findings {
	addrs := slices.Compact(slices.Sorted(slices.Values(slices.Concat(g.Voters, g.Others))))
	c := Findings{voters: len(g.Voters)}
	for i, p := range probe(ctx, addrs) {
		c.count(g, p, slices.Contains(g.Voters, addrs[i]))
	}
	var named []string
	for _, p := range c.Members {
		if addr := p.Leader.Addr; addr != "" && !slices.Contains(addrs, addr) && !slices.Contains(named, addr) {
			named = append(named, addr)
		}
	}
	for _, p := range probe(ctx, named) {
		c.count(g, p, false)
	}
	return c
}

func (c *Findings) count(g Group, p peer.Profile, votes bool) {
	related := p.Cluster != "" && p.RootID() == g.RootID
	if related && !p.Place.Splitting {
		c.Related = append(c.Related, p)
	}
	switch {
	case p.ID == "" || p.Cluster == g.Except && related:
	case related && p.Place.Splitting:
		c.Splitting = append(c.Splitting, p)
	case !related || p.Place.First != g.First || p.Place.ReplacedBy != "":
		if votes {
			c.vacant++
		}
	case p.Place.Candidate(p.Cluster):
		if p.Place.Takeover.Refusal == "" {
			c.Candidates = append(c.Candidates, p)
		}
	default:
		if c.Members = append(c.Members, p); votes {
			c.present++
		}
		if p.Leader.ID == p.ID {
			c.Leader = &p
		}
	}
}

// Vacant says why no other group may take the shard.
func (c Findings) Vacant() error {
	switch {
	case c.Leader != nil:
		return Refusal(fmt.Sprintf("the shard is alive, as cluster %s with its leader at %s", c.Leader.Cluster, c.Leader.Addr))
	case c.present > c.voters/2:
		return fmt.Errorf("most voters of cluster %s are running, as at %s; stop them if that cluster is to be replaced", c.Members[0].Cluster, c.Members[0].Addr)
	}
	return nil
}

// lost reports whether the nodes that answer show that the shard will have no leader
// without help. Silence shows nothing.
func (c Findings) lost() bool {
	return c.Vacant() == nil && (len(c.Candidates)+len(c.Splitting) > 0 || c.vacant > c.voters/2)
}
