package generation

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/zraft/zraft/cluster/internal/discovery"
	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/shardcall"
	"github.com/zraft/zraft/cluster/internal/shardmap"
	"github.com/zraft/zraft/cluster/internal/status"
	"github.com/zraft/zraft/cluster/internal/view"
	"github.com/zraft/zraft/cluster/internal/wait"
	"github.com/zraft/zraft/internal/fault"
)

// listeningTimeouts is for how many election timeouts a candidate listens, at the least.
// Within those, shards that it never knew of call it, and a leader without a majority steps down.
const listeningTimeouts = 4

// A Gate keeps a leader from serving until it is sure that its group has the shard.
type Gate struct {
	Records *Records
	Map     *shardmap.Keeper
	Finder  *discovery.Finder
	Calls   *shardcall.Client
	ShardOf []string // where the node was told to look for the cluster

	VoterAddrs func() []string
	// OtherShards returns the addresses at which the other shards may be.
	OtherShards func() []string
	// LookForSurvivor stops this node if one of its group's members has replaced that.
	LookForSurvivor func(context.Context)
	// LeaderHeardWithin reports whether another node has led this group as lately as that.
	LeaderHeardWithin func(time.Duration) bool

	ElectionTimeout, FoundingWait time.Duration
	Faults                        fault.Points
	Log                           *slog.Logger

	obstacle atomic.Pointer[obstacle]
}

type obstacle struct {
	view *view.View
	err  error
}

// Pass returns once the group may serve its slots, and reports whether the view has lasted.
func (g *Gate) Pass(v *view.View, term Log) bool {
	for v.Ctx.Err() == nil {
		err := g.try(v, term)
		if v.Ctx.Err() != nil {
			break
		}
		g.obstacle.Store(&obstacle{v, err})
		if err == nil {
			return true
		}
		v.Pause(wait.Poll)
	}
	return false
}

func (g *Gate) try(v *view.View, term Log) error {
	if err := g.Records.begin(term); err != nil {
		return err
	} else if !g.Map.Candidate() {
		g.askWhetherReplaced(v.Ctx)
		return g.Records.giveUpLostSlots(term)
	}
	err := g.campaign(v, term)
	if refusal, final := errors.AsType[Refusal](err); final {
		g.Map.ChangeTakeover(func(t *shardmap.Takeover) { t.Refusal = refusal.Error() })
		return fmt.Errorf("this node's recovery is refused: %w. To rejoin, start it empty. To read its data, stop it and run "+
			"zraft recover --detach --data-dir DIR. To carry on from it after all, stop the others and run zraft recover again", refusal)
	} else if err != nil {
		return fmt.Errorf("waiting to take over its shard: %w", err)
	}
	return nil
}

// askWhetherReplaced is for a group that has been without a leader for long enough to be replaced.
// Any other shard's leader would know, and so would the survivor. Learning it stops this node. If none
// answers, the group carries on.
func (g *Gate) askWhetherReplaced(ctx context.Context) {
	if g.LeaderHeardWithin(listeningTimeouts * g.ElectionTimeout) {
		return
	}
	ctx, answered := context.WithCancel(ctx)
	defer answered()
	var wg sync.WaitGroup
	wg.Go(func() { g.LookForSurvivor(ctx) })
	for _, addr := range g.OtherShards() {
		wg.Go(func() {
			p, err := g.Finder.Probe(ctx, addr)
			if err != nil || p.RootID() != g.Map.RootID() || p.Place.AwaitingSplit || p.Place.Candidate(p.Cluster) {
				return
			}
			g.Map.Learn(p.Place.Shards, shardmap.NoShard)
			if p.Leader.ID == p.ID {
				answered()
			}
		})
	}
	wg.Wait()
}

// campaign makes one attempt to win the shard.
func (g *Gate) campaign(v *view.View, term Log) error {
	if refusal := g.Map.Place().Takeover.Refusal; refusal != "" {
		return Refusal(refusal)
	} else if time.Since(v.Began) < g.listeningTime() {
		return errors.New("it is listening for the other shards")
	}
	g.Map.ChangeTakeover(func(t *shardmap.Takeover) { t.Won = false })
	c := Candidate{
		Cluster: g.Map.Cluster(), Addrs: g.VoterAddrs(), Contacts: slices.Concat(g.Finder.Peers, g.ShardOf, g.Finder.CallingMembers()),
		Record: *g.Records.Replica.Record(), Rules: g.Records.Replica.State().Rules(),
		Place: g.Map.Place, Probe: g.Finder.Profiles, Ask: g.sendClaim,
		Learn: func(heard shardmap.Shards) { g.Map.Learn(heard, shardmap.NoShard) },
	}
	if err := c.Campaign(v.Ctx); err != nil {
		return err
	} else if err := cmp.Or(v.Ctx.Err(), g.Faults.At("generation.accepted")); err != nil {
		return err
	} else if err := g.Records.yield(term, c.Rules); err != nil { // first, since the rules say which keys go with the slots
		return err
	} else if err := g.Records.giveUpLostSlots(term); err != nil {
		return err
	}
	g.Map.ChangeTakeover(func(t *shardmap.Takeover) { t.Won = true })
	if g.Map.Candidate() {
		return errors.New("it has just heard of other shards")
	}
	g.Log.Info("this group has taken over its shard", "slots", g.Records.Replica.State().Slots(), "generation", g.Map.Place().Own().Generation.Number)
	return nil
}

// listeningTime outlasts any call that another shard began while this machine was down, and the pause after it.
func (g *Gate) listeningTime() time.Duration {
	return max(g.FoundingWait, listeningTimeouts*g.ElectionTimeout, g.Calls.Net.HandshakeTimeout()+g.ElectionTimeout+wait.Poll)
}

// sendClaim is the other end of Records.ServeClaim, which probes twice before it commits.
func (g *Gate) sendClaim(ctx context.Context, leader peer.Profile, claim Claim) (Verdict, error) {
	ctx, cancel := g.Calls.ForCommit(ctx, 3)
	defer cancel()
	verdict, err := shardcall.JSON[Verdict](ctx, g.Calls, peer.InShard(leader.Addr, leader.Cluster), leader.Place.First, peer.ClaimGeneration, claim)
	if err != nil {
		return Verdict{}, err
	}
	return *verdict, nil
}

// OwnObstacle says why this node has yet to pass in a view in which it leads.
func (g *Gate) OwnObstacle(v *view.View) error {
	if o := g.obstacle.Load(); o != nil && o.view == v {
		return o.err
	}
	return nil
}

// Obstacle says why the group cannot serve in a view, though it has a leader. A follower that takes
// its group for a candidate asks the leader, and so learns when the group has won.
func (g *Gate) Obstacle(v *view.View) error {
	if v.Leading || !v.Known() || !g.Map.Candidate() {
		return g.OwnObstacle(v)
	}
	request := shardcall.StatusRequest{Shards: g.Map.Place().Shards, Leads: shardmap.NoShard}
	leader, err := g.Calls.StatusWith(v.Ctx, peer.InShard(v.Leader.Addr, g.Map.Cluster()), shardcall.AnyShard, request)
	if err != nil {
		return err
	} else if !leader.Leads {
		return errors.New(cmp.Or(leader.Obstacle, "its leader has yet to take over the shard"))
	}
	g.Map.ChangeTakeover(func(t *shardmap.Takeover) { t.Won, t.Refusal = true, "" })
	return nil
}

// Override lets a candidate do without the agreement of shards that are down.
func (g *Gate) Override() error {
	if !g.Map.Candidate() {
		return errors.New("this node is not waiting to take over a shard")
	}
	g.Map.ChangeTakeover(func(t *shardmap.Takeover) { t.Override = true })
	return nil
}

// TakeoverOf returns how far a node's group has come. It is empty unless the group is a candidate.
func TakeoverOf(m *shardmap.Keeper) status.Takeover {
	switch p := m.Place(); {
	case !p.Candidate(m.Cluster()):
		return ""
	case p.Takeover.Refusal != "":
		return status.TakeoverRefused
	}
	return status.TakeoverPending
}
