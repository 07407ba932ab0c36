package cluster

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"sync"

	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/fsm"
)

// An Overview is the cluster as one node finds it. All but Shards is about that node's shard.
type Overview struct {
	Cluster string   `json:"cluster"`
	Node    string   `json:"node"`   // the ID of the one that was asked
	Leader  string   `json:"leader"` // its address, or empty
	Term    uint64   `json:"term"`
	Members []Member `json:"members"`
	Problem string   `json:"problem,omitempty"` // why the one that was asked is not ready
	// Dispute says why some slots may not have exactly one group to serve them, in any shard.
	Dispute string `json:"dispute,omitempty"`

	Slots     fsm.Slots  `json:"slots"`
	Keys      int        `json:"keys"`
	DataBytes int        `json:"dataBytes"`
	Shards    []Overview `json:"shards,omitempty"` // every one, if there are several
}

// Overview asks every member of every shard for its status, and works out how far each lags.
func (n *Node) Overview(ctx context.Context) Overview {
	p := n.place() // before the members answer, so that none can lack a split that it has
	shards, own := askEveryShard(n, func() Overview { return n.shardOverview(ctx) }, func(r *remote, slots fsm.Slots) Overview { return r.overview(ctx, slots) })
	mapped := slices.Clone(shards)
	for i := range mapped {
		if mapped[i].Node == own.Node {
			mapped[i].Slots = p.Shards.Slots(p.First)
		}
	}
	if own.Dispute = disputeIn(mapped); len(shards) > 1 {
		own.Shards = shards
	}
	return own
}

func (n *Node) shardOverview(ctx context.Context) Overview {
	self := n.Status()
	o := Overview{
		Cluster: self.Cluster, Node: self.ID, Leader: self.Leader, Term: self.Term, Members: append([]Member{}, n.Members(ctx)...),
		Problem: self.Problem, Slots: self.Slots, Keys: self.Keys, DataBytes: self.DataBytes,
	}
	for _, m := range o.Members {
		if m.Status != nil {
			self.CommitIndex = max(self.CommitIndex, m.Status.CommitIndex)
		}
	}
	for i, m := range o.Members {
		if m.Status != nil {
			o.Members[i].Lag = new(self.CommitIndex - min(m.Status.AppliedIndex, self.CommitIndex))
		}
	}
	slices.SortFunc(o.Members, func(a, b Member) int { return strings.Compare(a.Addr, b.Addr) })
	return o
}

// overview asks the leader, or else whoever answers.
func (r *remote) overview(ctx context.Context, slots fsm.Slots) Overview {
	ctx, cancel := context.WithTimeout(ctx, r.node.network.HandshakeTimeout()+2*r.node.cfg.ElectionTimeout)
	defer cancel()
	addrs := r.addrs()
	if v := r.leader(); v.known() {
		addrs = []string{v.leader.Addr}
	}
	answers := make(chan Overview, len(addrs))
	for _, addr := range addrs {
		go func() {
			o, err := visitJSON[Overview](ctx, r.node, peer.InShard(addr, ""), r.first, peer.Overview, struct{}{})
			if s, _ := r.node.place().Shards.Get(r.first); err != nil {
				o = &Overview{Members: []Member{{Addr: addr, Voter: true, Error: err.Error()}}}
			} else if !s.Generation.Includes(o.Cluster) {
				o.Dispute = cmp.Or(disputeIn([]Overview{*o}), errUsurper(addr, o.Cluster, s).Error())
			}
			answers <- *o
		}()
	}
	silent := Overview{Members: []Member{}, Slots: slots, Problem: "none of its nodes answers"}
	for range addrs {
		o := <-answers
		if o.Slots = slots; o.Node != "" {
			return o
		}
		silent.Members = append(silent.Members, o.Members...)
	}
	slices.SortFunc(silent.Members, func(a, b Member) int { return strings.Compare(a.Addr, b.Addr) })
	return silent
}

func (r *remote) verify(ctx context.Context) (Verification, error) {
	v := r.leader()
	if !v.known() {
		v.pause(r.node.cfg.RequestTimeout)
	}
	if v = r.leader(); !v.known() {
		return Verification{}, errors.New("it has no leader")
	}
	ctx, cancel := context.WithTimeout(ctx, maxBusyWait)
	defer cancel()
	defer context.AfterFunc(v.ctx, cancel)()
	result, err := visitJSON[Verification](ctx, r.node, v.leader, r.first, peer.Verify, struct{}{})
	if err != nil {
		return Verification{}, err
	}
	return *result, nil
}

// askEveryShard asks all at once. It returns their answers in order, and that of this node's own.
func askEveryShard[Answer any](n *Node, here func() Answer, there func(*remote, fsm.Slots) Answer) (all []Answer, own Answer) {
	shards := n.Map().Shards
	all = make([]Answer, len(shards))
	var wg sync.WaitGroup
	for i, s := range shards {
		wg.Go(func() {
			if r, ok := s.Group.(*remote); ok {
				all[i] = there(r, s.Slots)
			} else {
				own = here()
				all[i] = own
			}
		})
	}
	wg.Wait()
	return all, own
}
