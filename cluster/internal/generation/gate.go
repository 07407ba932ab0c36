package cluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/zraft/zraft/cluster/internal/generation"
	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/shardmap"
	"github.com/zraft/zraft/cluster/internal/wait"
	"github.com/zraft/zraft/internal/slot"
)

// Raft elects the leader of a group. This file has that leader make sure, before it serves,
// that its group is the one that has the shard. Package generation has the rules.

// listeningTimeouts is for how many election timeouts a candidate listens before it stands.
// Within those, shards that it never knew of call it, and a leader without a majority steps down.
const listeningTimeouts = 4

func (n *Node) candidate() bool { return n.atlas.candidate.Load() }

// A Takeover is how far a group that was recovered or founded anew has come.
type Takeover string

// The states of a takeover, before it succeeds.
const (
	TakeoverPending Takeover = "pending"
	TakeoverRefused Takeover = "refused"
)

func (n *Node) takeover() Takeover {
	switch {
	case !n.candidate():
		return ""
	case n.place().Takeover.Refusal != "":
		return TakeoverRefused
	}
	return TakeoverPending
}

func (n *Node) probeAll(ctx context.Context, addrs []string) []peer.Profile {
	profiles, _ := n.probeWithin(ctx, addrs) // silence is an answer too
	return profiles
}

// qualify returns once the group may serve its slots, and reports whether this node still leads.
func (r *reign) qualify(v *view) bool {
	for v.ctx.Err() == nil {
		err := r.takeShard(v)
		if err == nil {
			v.objection.Store(nil)
			return true
		}
		v.objection.Store(&err)
		wait.Sleep(v.ctx, probeInterval)
	}
	return false
}

func (r *reign) takeShard(v *view) error {
	n := r.node
	if err := cmp.Or(r.detach(), r.proclaim()); err != nil {
		return err
	} else if owned := n.State().Slots(); owned.First != n.place().First {
		return fmt.Errorf("this node should have the shard at slot %d, but its log is that of the slots %s; start it empty", n.place().First, owned)
	} else if !n.candidate() {
		n.askWhetherReplaced(v.ctx)
		return r.giveUpLostSlots()
	}
	err := r.stand(v)
	if refusal, final := errors.AsType[generation.Refusal](err); final {
		n.changeSuccession(func(s *shardmap.Takeover) { s.Refusal = refusal.Error() })
		return fmt.Errorf("this node's recovery is refused: %w. To rejoin, start it empty. To read its data, stop it and run "+
			"zraft recover --detach --data-dir DIR. To carry on from it after all, stop the others and run zraft recover again", refusal)
	} else if err != nil {
		return fmt.Errorf("waiting to take over its shard: %w", err)
	}
	return nil
}

// stand makes one attempt to win the shard.
func (r *reign) stand(v *view) error {
	n := r.node
	s := n.place().Takeover
	if s.Refusal != "" {
		return generation.Refusal(s.Refusal)
	} else if time.Since(v.began) < max(n.cfg.FoundingWait, listeningTimeouts*n.cfg.ElectionTimeout) {
		return errors.New("it is listening for the other shards")
	}
	n.changeSuccession(func(s *shardmap.Takeover) { s.Won = false })
	candidate := generation.Candidate{
		Cluster: n.cluster(), Addrs: n.voterAddrs(), Contacts: slices.Concat(n.cfg.Peers, n.cfg.ShardOf, n.callingMembers()), Record: *n.machine.record.Load(),
		Place: n.place, Learn: func(heard shardmap.Shards) { n.learn(heard, shardmap.NoShard) }, Probe: n.probeAll, Ask: n.askToSucceed,
	}
	if err := candidate.Campaign(v.ctx); err != nil {
		return err
	} else if err := cmp.Or(v.ctx.Err(), n.cfg.Host.Faults.At("generation.accepted"), r.giveUpLostSlots()); err != nil {
		return err
	}
	if n.changeSuccession(func(s *shardmap.Takeover) { s.Won = true }); n.candidate() {
		return errors.New("it has just heard of other shards")
	}
	n.log.Info("this group has taken over its shard", "slots", n.State().Slots(), "generation", n.place().Own().Generation.Number)
	return nil
}

func (n *Node) askToSucceed(ctx context.Context, leader peer.Profile, claim generation.Claim) (generation.Verdict, error) {
	ctx, cancel := context.WithTimeout(ctx, 3*n.network.HandshakeTimeout()+n.cfg.RequestTimeout) // it probes twice, and then commits
	defer cancel()
	verdict, err := visitJSON[generation.Verdict](ctx, n, peer.InShard(leader.Addr, leader.Cluster), leader.Place.First, peer.ClaimGeneration, claim)
	if err != nil {
		return generation.Verdict{}, err
	}
	return *verdict, nil
}

// serveSuccession is another shard's side of that.
func (n *Node) serveSuccession(ctx context.Context, claim *generation.Claim) (generation.Verdict, error) {
	r, err := n.reign()
	if err != nil {
		return generation.Verdict{}, err
	} else if claim.Shard.First == n.place().First || !slot.All.Has(claim.Shard.First) {
		return generation.Verdict{}, fmt.Errorf("%w: no other shard begins at slot %d", peer.ErrRefused, claim.Shard.First)
	}
	judge := func(record shardmap.Record) error {
		record.RootID = n.family()
		return claim.Judge(ctx, n.probeAll, record, n.knownShards())
	}
	if claim.DryRun {
		err = judge(*n.machine.record.Load())
	} else if err = r.replaceShard(func(record *shardmap.Record) (shardmap.Shard, error) { return claim.Shard, judge(*record) }); err == nil {
		n.log.Warn("a shard has passed to a new group", "first_slot", claim.Shard.First, "generation", claim.Shard.Generation.Number, "addrs", claim.Shard.Addrs)
		_ = n.cfg.Host.Faults.At("generation.logged")
	}
	return generation.NewVerdict(n.knownShards(), err), nil
}

// replaceShard has the log give another shard to a new generation, unless decide objects.
func (r *reign) replaceShard(decide func(*shardmap.Record) (shardmap.Shard, error)) error {
	n := r.node
	n.replacing.Lock() // until the map has it, which at level 2 the log does not see to
	defer n.replacing.Unlock()
	var shards shardmap.Shards
	err := r.amend(func(record *shardmap.Record) error {
		shard, err := decide(record)
		shards = n.knownShards().With(shard)
		record.Shards = shards
		return err
	})
	if err == nil {
		n.learn(shards, shardmap.NoShard)
	}
	return err
}

// giveUpLostSlots is for a shard that was recovered from a node that had missed a split. The
// latest of those may never have been seen through, and then this log has the last copy of its
// keys. So it is made again, and stays open until that shard has a leader.
func (r *reign) giveUpLostSlots() error {
	n := r.node
	if owned := n.State().Slots(); n.place().Shards.Keeps(owned) == owned {
		return nil
	}
	return r.amend(func(record *shardmap.Record) error {
		p := n.place()
		record.Slots, record.Shards = p.Shards.Keeps(record.Slots), p.Shards
		if latest, _ := p.Shards.Get(record.Slots.End); p.Takeover == nil || !p.Takeover.Empty() {
			record.NewShardNodes = latest.Addrs
			record.Split = &shardmap.Split{Level: uint8(n.Level()), Slots: p.Shards.Slots(latest.First), Cluster: latest.Cluster}
		}
		n.log.Warn("giving up slots that another shard took in a split which this log lacks", "keeps", record.Slots)
		return nil
	})
}

// recordShards keeps the log's list of shards up with the map, so that any replica can be
// recovered with it. That also gives a number to a generation from before level 3.
func (r *reign) recordShards() error {
	n := r.node
	known := n.knownShards()
	if _, news := n.machine.record.Load().Shards.Merge(known, shardmap.NoShard); !news || len(known) < 2 || n.Level() < shardmap.GenerationLevel {
		return nil
	}
	return r.amend(func(record *shardmap.Record) error {
		record.Shards = n.knownShards()
		return nil
	})
}

// askWhetherReplaced is for a group that has been without a leader for long enough to be
// replaced. Any other shard's leader would know. If none answers, the group carries on.
func (n *Node) askWhetherReplaced(ctx context.Context) {
	if n.vigil.heardWithin(listeningTimeouts * n.cfg.ElectionTimeout) {
		return
	}
	ctx, answered := context.WithCancel(ctx)
	defer answered()
	var wg sync.WaitGroup
	for _, r := range n.remotes() {
		for _, addr := range r.addrs() {
			wg.Go(func() {
				p, err := n.network.Probe(ctx, addr)
				if err != nil || p.RootID() != n.family() || p.Place.Splitting || p.Place.Candidate(p.Cluster) {
					return
				}
				if n.learn(p.Place.Shards, shardmap.NoShard); p.Leader.ID == p.ID {
					answered()
				}
			})
		}
	}
	wg.Wait()
}

// followCandidate is for a follower whose group has yet to win its shard, as far as it knows.
func (n *Node) followCandidate(v *view) error {
	a, err := n.inquireWith(v.ctx, peer.InShard(v.leader.Addr, n.cluster()), anyShard, inquiry{n.place().Shards, shardmap.NoShard, 0})
	if err != nil {
		return err
	} else if !a.Leads {
		return errors.New(cmp.Or(a.Objection, "its leader has yet to take over the shard"))
	}
	n.changeSuccession(func(s *shardmap.Takeover) { s.Won, s.Refusal = true, "" })
	return nil
}

// RiskSplitBrain lets a group that was recovered or founded anew do without the agreement of
// shards that are down. They may know of a rival, or of a split, and then two groups serve the same keys.
func (n *Node) RiskSplitBrain() error {
	if !n.candidate() {
		return errors.New("this node is not waiting to take over a shard")
	}
	n.changeSuccession(func(s *shardmap.Takeover) { s.Override = true })
	return nil
}

// detach makes a cluster of one shard of the copy of any shard.
func (r *reign) detach() error {
	n := r.node
	if record := n.machine.record.Load(); !n.place().Detached || record.Version == 0 || record.RootID == n.family() {
		return nil
	}
	// Earlier levels cannot take slots back. Keys that were given up go first, or they would return.
	for n.Level() < shardmap.GenerationLevel || n.State().Sweeping() {
		if _, err := r.propose(entry{kind: entryTick, level: shardmap.GenerationLevel}); err != nil {
			return err
		}
	}
	return r.amend(func(record *shardmap.Record) error {
		*record = shardmap.Record{Version: record.Version, RootID: record.RootID, Slots: slot.All}
		return nil
	})
}
