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
	// Ancestors are the clusters that the one which asks was recovered from. Level 1 keeps no root ID,
	// so there only these show which nodes are related.
	Ancestors []string
}

func (g Group) relatedTo(p peer.Profile) bool {
	return p.Cluster != "" && (p.RootID() == g.RootID || slices.ContainsFunc(g.Ancestors, func(cluster string) bool {
		return p.RootID() == cluster || p.Place.Takeover.ComesFrom(cluster)
	}))
}

// Findings are what was found at the addresses of a Group.
type Findings struct {
	Leader        *peer.Profile
	Members       []peer.Profile // of any generation that may serve
	Candidates    []peer.Profile // that have not been refused
	AwaitingSplit []peer.Profile // that only follow another shard, until a split
	Related       []peer.Profile // all that are of any shard of the same cluster

	voters, present, vacant int
}

// Survey probes the addresses of a group. It also asks any leader that a member names.
func Survey(ctx context.Context, probe Probe, g Group) Findings {
	addrs := slices.Compact(slices.Sorted(slices.Values(slices.Concat(g.Voters, g.Others))))
	f := Findings{voters: len(g.Voters)}
	for i, p := range probe(ctx, addrs) {
		f.count(g, p, slices.Contains(g.Voters, addrs[i]))
	}
	var named []string
	for _, p := range f.Members {
		if addr := p.Leader.Addr; addr != "" && !slices.Contains(addrs, addr) && !slices.Contains(named, addr) {
			named = append(named, addr)
		}
	}
	for _, p := range probe(ctx, named) {
		f.count(g, p, false)
	}
	return f
}

func (f *Findings) count(g Group, p peer.Profile, votes bool) {
	related := g.relatedTo(p)
	if related && !p.Place.AwaitingSplit {
		f.Related = append(f.Related, p)
	}
	switch {
	case p.ID == "" || p.Cluster == g.Except && related:
	case related && p.Place.AwaitingSplit:
		f.AwaitingSplit = append(f.AwaitingSplit, p)
	case !related || p.Place.First != g.First || p.Place.ReplacedBy != "":
		if votes {
			f.vacant++
		}
	case p.Place.Candidate(p.Cluster):
		if p.Place.Takeover.Refusal == "" {
			f.Candidates = append(f.Candidates, p)
		}
	default:
		f.Members = append(f.Members, p)
		if votes {
			f.present++
		}
		if p.Leader.ID == p.ID {
			f.Leader = &p
		}
	}
}

// Vacant says why no other group may take the shard.
func (f Findings) Vacant() error {
	switch {
	case f.Leader != nil:
		return Refusal(fmt.Sprintf("the shard is alive, as cluster %s with its leader at %s", f.Leader.Cluster, f.Leader.Addr))
	case f.present > f.voters/2:
		return fmt.Errorf("most voters of cluster %s are running, as at %s; stop them if that cluster is to be replaced", f.Members[0].Cluster, f.Members[0].Addr)
	}
	return nil
}

// lost reports whether the nodes that answer show that the shard will have no leader
// without help. Silence shows nothing.
func (f Findings) lost() bool {
	return f.Vacant() == nil && (len(f.Candidates)+len(f.AwaitingSplit) > 0 || f.vacant > f.voters/2)
}
