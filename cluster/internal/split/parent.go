package cluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/shardmap"
	"github.com/zraft/zraft/cluster/internal/store"
	"github.com/zraft/zraft/cluster/internal/wait"
)

// This is a split as the old shard's leader sees it, and heir.go has the other side. Each
// step follows from the record, so any leader can take the next:
//
//  1. A new group asks for its turn, and the record names it as the heirs.
//  2. Its nodes become members without a vote, and catch up.
//  3. One entry gives them the upper slots. That is the only decision.
//  4. Once they have a leader, they are removed, and the record is clear for the next group.
//
// From 3 to 4 no replica takes a snapshot, so heirs that were down can still get their keys.

const (
	// heirLag is how far behind heirs may be at the split, beside the time that the network takes.
	// Their slots are out of reach for about that long.
	heirLag = 200 * time.Millisecond
	// heirAbsence is how many election timeouts a group may be missing, and keep its turn.
	heirAbsence = 20
)

// serveFollow gives a group its turn, or says why it must wait.
func (n *Node) serveFollow(_ context.Context, addrs *[]string) (account, error) {
	r, err := n.reign()
	if err != nil || slices.Equal(n.machine.record.Load().NewShardNodes, *addrs) {
		return n.account(), err
	} else if n.Level() < shardLevel {
		return account{}, errNoShardsYet(n.Level())
	}
	err = r.amend(func(record *shardmap.Record) error {
		shards := n.knownShards()
		switch s, taken := shards.At(*addrs...); {
		case taken:
			return errShardLost(shards.Slots(s.First))
		case len(record.NewShardNodes) > 0:
			return fmt.Errorf("it is the turn of %s and its peers", record.NewShardNodes[0])
		case record.Slots.Len() < 2 || len(shards) >= shardmap.MaxShards:
			return fmt.Errorf("a shard needs a slot, and a cluster has at most %d", shardmap.MaxShards)
		}
		record.NewShardNodes = *addrs
		return nil
	})
	return n.account(), err
}

// A splitting is one leader's work on a split.
type splitting struct {
	*reign
	ctx     context.Context
	version uint64    // of the record that the rest is about
	seen    time.Time // when all heirs last answered
	median  int       // or zero
}

// tendSplits runs for as long as this node leads.
func (n *Node) tendSplits(v *view, r *reign) {
	s := splitting{reign: r, ctx: v.ctx}
	for v.ctx.Err() == nil {
		err := cmp.Or(r.giveUpLostSlots(), r.recordShards())
		record := n.machine.record.Load()
		if record.Version != s.version {
			s.version, s.seen, s.median = record.Version, time.Now(), 0
		}
		switch {
		case err != nil:
		case record.Split != nil:
			err = s.settle(record)
		case len(record.NewShardNodes) > 0:
			err = s.prepare(record.NewShardNodes)
		default:
			select {
			case <-n.stirred:
			case <-v.ctx.Done():
			}
			continue
		}
		if n.splitWait.Store(nil); err != nil && v.ctx.Err() == nil {
			n.splitWait.Store(new(err.Error()))
			n.log.Debug("the split must wait", "reason", err)
		}
		wait.Sleep(v.ctx, probeInterval/2)
	}
}

// prepare takes steps 2 and 3, as far as it can.
func (s *splitting) prepare(heirs []string) error {
	n := s.node
	_ = s.node.cfg.Host.Faults.At("split.following")
	profiles, err := n.probe(heirs)
	cluster := n.cluster()
	if err != nil || slices.ContainsFunc(profiles, func(p peer.Profile) bool { return !p.Place.Splitting || p.Cluster != cluster }) {
		if time.Since(s.seen) < heirAbsence*n.cfg.ElectionTimeout {
			return errors.Join(errors.New("not all of the new group are there"), err)
		}
		n.log.Warn("a new group has lost its turn, as not all of it answers", "peers", heirs)
		return s.dismiss(heirs)
	}
	var founders raft.Configuration
	for i, p := range profiles {
		if err := s.enrol(peer.Target{ID: p.ID, Addr: heirs[i]}); err != nil {
			return err
		}
		founders.Servers = append(founders.Servers, raft.Server{Suffrage: raft.Voter, ID: p.ID, Address: raft.ServerAddress(heirs[i])})
	}
	s.seen = time.Now()
	if err := s.awaitHeirs(founders.Servers); err != nil {
		return err
	} else if s.median == 0 {
		s.median = n.State().Freeze().Median() // which takes a while, so the group is looked at again
		return nil
	}
	n.log.Info("a new shard has caught up", "peers", heirs)
	_ = s.node.cfg.Host.Faults.At("split.ready")
	return s.amend(func(record *shardmap.Record) error {
		given := record.Slots
		if given.First = s.median; !given.Valid() || !slices.Equal(record.NewShardNodes, heirs) || record.Split != nil {
			return errors.New("the shard has changed meanwhile")
		}
		n.log.Info("splitting the shard", "gives", given, "to", heirs)
		record.Slots.End, record.Shards = s.median, n.knownShards()
		record.Split = &shardmap.Split{Level: uint8(n.Level()), Slots: given, Cluster: store.NewID(), Founders: founders}
		return nil
	})
}

func (s *splitting) enrol(heir peer.Target) error {
	n := s.node
	n.changingMembers.Lock()
	defer n.changingMembers.Unlock()
	if m, ok := n.member(heir.ID); ok && peer.TargetOf(m) == heir {
		return nil
	} else if err := n.claimAddress(s.ctx, heir); err != nil {
		return err
	}
	n.log.Info("a node of a new shard begins to follow", "member", heir.ID, "addr", heir.Addr)
	return n.changeMembers(s.ctx, n.raft.AddNonvoter(heir.ID, raft.ServerAddress(heir.Addr), 0, n.cfg.RequestTimeout))
}

// awaitHeirs says which of them do not soon apply what is committed now.
func (s *splitting) awaitHeirs(heirs []raft.Server) error {
	goal, errs := s.node.raft.CommitIndex(), make([]error, len(heirs))
	var wg sync.WaitGroup
	for i, heir := range heirs {
		wg.Go(func() { errs[i] = s.awaitHeir(heir, goal) })
	}
	wg.Wait()
	return errors.Join(errs...)
}

func (s *splitting) awaitHeir(heir raft.Server, goal uint64) error {
	n := s.node
	ctx, cancel := context.WithTimeout(s.ctx, n.network.HandshakeTimeout()+n.patience(0))
	defer cancel()
	roundTrip := time.Duration(math.MaxInt64)
	for began := time.Now(); ; wait.Sleep(ctx, retryDelay) {
		asked := time.Now()
		status, err := n.statusOf(ctx, heir)
		if err != nil || status.AppliedIndex >= goal {
			return err
		}
		// An entry may wait for the answer to the one before, and the news of its commit for its own.
		if roundTrip = min(roundTrip, time.Since(asked)); asked.Sub(began) > heirLag+3*roundTrip {
			return fmt.Errorf("%s has yet to catch up, and is at entry %d of %d", heir.Address, status.AppliedIndex, goal)
		}
	}
}

// settle takes step 4 if it can.
func (s *splitting) settle(record *shardmap.Record) error {
	if heir := s.node.remote(record.Split.Slots.First); heir != nil && heir.leader().known() { // which has committed an entry
		_ = s.node.cfg.Host.Faults.At("split.settled")
		return s.dismiss(record.NewShardNodes)
	}
	var errs []error
	for _, founder := range record.Split.Founders.Servers { // whom a recovery has dropped
		errs = append(errs, s.enrol(peer.TargetOf(founder)))
	}
	return errors.Join(errs...)
}

// dismiss ends a group's turn. The heirs go first, so that none is sent a snapshot from after the split.
func (s *splitting) dismiss(heirs []string) error {
	return s.amend(func(record *shardmap.Record) error {
		if record.Version != s.version+1 {
			return errors.New("the shard has changed meanwhile")
		}
		record.NewShardNodes, record.Split = nil, nil
		return s.node.removeHeirs(s.ctx, heirs)
	})
}

func (n *Node) removeHeirs(ctx context.Context, heirs []string) error {
	n.changingMembers.Lock()
	defer n.changingMembers.Unlock()
	for _, m := range n.engine.Members() {
		if m.Suffrage == raft.Voter || !slices.Contains(heirs, string(m.Address)) {
			continue
		} else if err := n.changeMembers(ctx, n.raft.RemoveServer(m.ID, 0, n.cfg.RequestTimeout)); err != nil {
			return err
		}
	}
	return nil
}

// isHeir reports whether an address is one of the group whose turn it is.
func (n *Node) isHeir(addr string) bool {
	return slices.Contains(n.machine.record.Load().NewShardNodes, addr)
}
