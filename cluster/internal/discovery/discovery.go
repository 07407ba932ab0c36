// Package discovery finds out who is at an address, and who has been looking for this node.
//
// It rests on probes, which any node answers, in any cluster or none. So it works before the node
// has a cluster, and across clusters. It keeps no state. An address that does not answer shows as
// an empty profile, which proves nothing about what is there.
package discovery

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/wait"
)

// Network is the part of a peer.Network that probes, and remembers who has called.
type Network interface {
	ProbeAs(ctx context.Context, addr string, kind peer.ProbeKind) (peer.Profile, error)
	Callers(within time.Duration) []peer.Caller
}

// A Finder is one node's way to do that.
type Finder struct {
	Net   Network
	Peers []string            // the founders' addresses, as the node was started with them
	Own   func() peer.Profile // what this node tells those who probe it
	// Recently is how long ago a call still counts. Members try every second at the least.
	Recently time.Duration
}

// Probe asks whoever is at an address about itself.
func (f *Finder) Probe(ctx context.Context, addr string) (peer.Profile, error) {
	return f.Net.ProbeAs(ctx, addr, peer.ProbeNamed)
}

// ProbeEach asks all the addresses at once. Those that do not answer leave an empty profile in
// their place, and their errors are joined.
func (f *Finder) ProbeEach(ctx context.Context, addrs []string) (profiles []peer.Profile, err error) {
	type answer struct {
		profile peer.Profile
		err     error
	}
	var errs []error
	for _, a := range wait.All(addrs, func(addr string) (a answer) {
		a.profile, a.err = f.Probe(ctx, addr)
		return a
	}) {
		profiles, errs = append(profiles, a.profile), append(errs, a.err)
	}
	return profiles, errors.Join(errs...)
}

// Profiles is ProbeEach, for a caller to whom silence is an answer too.
func (f *Finder) Profiles(ctx context.Context, addrs []string) []peer.Profile {
	profiles, _ := f.ProbeEach(ctx, addrs)
	return profiles
}

// Founders probes the peers. A node without any is its cluster's only founder.
func (f *Finder) Founders(ctx context.Context) ([]peer.Profile, error) {
	if len(f.Peers) == 0 {
		return []peer.Profile{f.Own()}, nil
	}
	return f.ProbeEach(ctx, f.Peers)
}

// Callers returns the members of any cluster that have recently tried to reach this node.
func (f *Finder) Callers() []peer.Caller { return f.Net.Callers(f.Recently) }

// CallingMembers returns the addresses of the callers that do not take this node for another shard.
func (f *Finder) CallingMembers() (addrs []string) {
	for _, c := range f.Callers() {
		if c.RootID == "" && c.Addr != "" {
			addrs = append(addrs, c.Addr)
		}
	}
	return addrs
}

// Expecting returns the addresses, other than the peers', of the callers that miss a member at this one.
func (f *Finder) Expecting() (addrs []string) {
	for _, c := range f.Callers() {
		if c.ExpectsMember && c.Addr != "" && !slices.Contains(f.Peers, c.Addr) {
			addrs = append(addrs, c.Addr)
		}
	}
	return addrs
}

// CommonCluster returns a profile from the cluster that most of the nodes are in. Nodes that only
// follow a shard until a split do not count.
func CommonCluster(profiles []peer.Profile) (best peer.Profile, ok bool) {
	votes := map[string]int{}
	for _, p := range profiles {
		if p.Cluster == "" || p.Place.AwaitingSplit {
			continue
		}
		votes[p.Cluster]++
		if votes[p.Cluster] > votes[best.Cluster] {
			best = p
		}
	}
	return best, best.Cluster != ""
}

// Addrs returns where the nodes say that they are.
func Addrs(group []peer.Profile) (addrs []string) {
	for _, p := range group {
		addrs = append(addrs, p.Addr)
	}
	return addrs
}

// AsVoters returns the configuration in which the nodes are the voters.
func AsVoters(group []peer.Profile) (voters raft.Configuration) {
	for _, p := range group {
		voters.Servers = append(voters.Servers, raft.Server{Suffrage: raft.Voter, ID: p.ID, Address: raft.ServerAddress(p.Addr)})
	}
	return voters
}

// Distinct returns the addresses of all the lists, sorted and each once.
func Distinct(lists ...[]string) []string {
	return slices.Compact(slices.Sorted(slices.Values(slices.Concat(lists...))))
}
