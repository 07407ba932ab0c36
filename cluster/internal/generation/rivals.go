package generation

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/discovery"
	"github.com/zraft/zraft/cluster/internal/engine"
	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/shardmap"
	"github.com/zraft/zraft/cluster/internal/status"
	"github.com/zraft/zraft/cluster/internal/wait"
)

// Raft is this node's knowledge of its own group.
type Raft interface {
	Members() []raft.Server
	Voters() []peer.Target
	Followers(within time.Duration) map[raft.ServerID]engine.Progress
}

// Rivals looks for another group that claims this node's shard.
//
// Two generations may each have a leader, if they could not reach each other when the later one
// began. Other shards tell the earlier one, but there may be none, or they may be divided in the
// same way. So nodes also look at the addresses where the other generation would be.
type Rivals struct {
	Self          peer.Target
	Dir           string // the data directory, for messages
	Raft          Raft
	Map           *shardmap.Keeper
	Finder        *discovery.Finder
	AwaitingSplit func() bool // this node only follows its group until a split

	ElectionTimeout time.Duration
}

// Watch probes the members that do not answer, and those that a recovery has left behind. A leader
// runs it until ctx ends.
func (r *Rivals) Watch(ctx context.Context) {
	interval := wait.Checkup
	if r.Map.Place().Takeover != nil { // often enough for empty founders to hear it
		interval = min(interval, r.ElectionTimeout)
	}
	for more := true; more; more = wait.Sleep(ctx, interval) {
		if TakeoverOf(r.Map) != status.TakeoverRefused {
			r.Notice(r.probeAbsent(ctx))
		}
	}
}

func (r *Rivals) probeAbsent(ctx context.Context) []peer.Profile {
	var silent, former []string
	if t := r.Map.Place().Takeover; t != nil {
		former = discovery.Distinct(t.Voters, r.Finder.Peers)
	}
	active := r.Raft.Followers(r.ElectionTimeout)
	for _, m := range r.Raft.Members() {
		former = slices.DeleteFunc(former, func(addr string) bool { return addr == string(m.Address) || addr == r.Self.Addr })
		if _, ok := active[m.ID]; !ok && m.ID != r.Self.ID {
			silent = append(silent, string(m.Address))
		}
	}
	alone := len(r.Raft.Voters()) == 1
	return wait.All(slices.Concat(former, silent), func(addr string) peer.Profile {
		kind := peer.ProbeAnonymous
		// A lone survivor invites its former peers. Their --peers may lack its address, and they
		// would found another cluster.
		if alone && slices.Contains(former, addr) {
			kind = peer.ProbeForMember
		}
		p, _ := r.Finder.Net.ProbeAs(ctx, addr, kind) // silence is no rival
		return p
	})
}

// LookForSurvivor probes the members that are no peers, such as read replicas. The peers are probed at each start.
func (r *Rivals) LookForSurvivor(ctx context.Context) {
	var addrs []string
	for _, m := range r.Raft.Members() {
		if addr := string(m.Address); m.ID != r.Self.ID && !slices.Contains(r.Finder.Peers, addr) {
			addrs = append(addrs, addr)
		}
	}
	r.Notice(r.Finder.Profiles(ctx, addrs))
}

// Notice stops this node if a profile shows that another group has replaced its own. Any other
// group that may serve its shard is a dispute.
func (r *Rivals) Notice(profiles []peer.Profile) {
	for _, p := range profiles {
		if !r.isOtherGeneration(p) || p.Place.Candidate(p.Cluster) || p.Place.ReplacedBy != "" || r.AwaitingSplit() {
			continue
		}
		ours := r.Map.Cluster()
		if p.Place.Takeover.ComesFrom(ours) && len(r.Map.Place().Shards) < 2 {
			r.Map.Change(func(place *shardmap.Place) { place.ReplacedBy = p.Cluster })
		}
		r.Map.Learn(p.Place.Shards, shardmap.NoShard)
		if p.Leader.ID != "" || !r.Map.Place().Takeover.ComesFrom(p.Cluster) {
			r.Map.NoteDispute(fmt.Errorf("%s is of cluster %s, which claims the same shard as this node's cluster %s", p.Addr, p.Cluster, ours))
		}
	}
}

// isOtherGeneration reports whether a node is of another group that has had this node's shard, or wants it.
func (r *Rivals) isOtherGeneration(p peer.Profile) bool {
	place, cluster := r.Map.Place(), r.Map.Cluster()
	if p.Cluster == "" || p.Cluster == cluster || p.Place.AwaitingSplit {
		return false
	}
	return p.RootID() == r.Map.RootID() && p.Place.First == place.First || // which level 1 does not keep
		p.Place.Takeover.ComesFrom(cluster) || place.Takeover.ComesFrom(p.Cluster)
}

// CheckPeers is Notice for the profiles of the node's peers. It also fails if most of them are in
// a cluster that has nothing to do with this node's data.
//
// One such peer is that peer's problem, even if it is the only one, since this node's own word counts
// too. So are members that have lost their disks and founded another cluster, if this one can do
// without them.
func (r *Rivals) CheckPeers(peers []peer.Profile) error {
	r.Notice(peers)
	ours, voters := r.Map.Cluster(), r.Raft.Voters()
	theirs, _ := discovery.CommonCluster(slices.DeleteFunc(slices.Clone(peers), func(p peer.Profile) bool { // Notice sees to recoveries
		return r.isOtherGeneration(p) && (p.Place.Takeover != nil || r.Map.Place().Takeover != nil)
	}))
	others, all, lost := 0, 1, 0
	for _, p := range peers {
		if p.ID != r.Self.ID {
			all++
		}
		if p.Cluster == theirs.Cluster && !p.Place.AwaitingSplit {
			others++
			if slices.ContainsFunc(voters, func(v peer.Target) bool { return v.Addr == p.Addr }) {
				lost++
			}
		}
	}
	if theirs.Cluster == "" || r.AwaitingSplit() || theirs.Cluster == ours || others <= all/2 || lost > 0 && len(voters)-lost > len(voters)/2 {
		return nil
	}
	return fmt.Errorf("data directory %s belongs to cluster %s, but the peers are cluster %s. Check --peers and --data-dir. "+
		"If both are right, keep the directory, which may be the last copy of its data: see \"Two clusters\" in the runbook", r.Dir, ours, theirs.Cluster)
}

// Dispute says why it is in doubt which group has this node's shard or any other, if it is.
func (r *Rivals) Dispute() string {
	for _, c := range r.Finder.Callers() {
		if c.RootID != "" && c.RootID != r.Map.RootID() && r.Map.Cluster() != "" && !r.Map.Place().Detached {
			return fmt.Sprintf("%s takes it for a shard of another cluster", c.Addr)
		}
	}
	return r.Map.Dispute(r.Finder.Recently)
}
