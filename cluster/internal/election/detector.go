// Package election starts Raft elections sooner than raft's own timers would: when the leader has
// failed, when it hands over, and when a new shard is ready for its first.
//
// All that it can do is to make a node campaign. That node must still win an ordinary election, so
// safety does not depend on this package, and raft's timers still run behind it.
package election

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/view"
	"github.com/zraft/zraft/cluster/internal/wait"
)

// Raft is this node's part in its Raft group.
type Raft interface {
	State() raft.RaftState
	CurrentTerm() uint64
	LastIndex() uint64
	LastTerm() uint64
	Voters() []peer.Target
	DiskStalled() bool
	Campaign(ctx context.Context, term uint64)
}

// Network is the way to the other members.
type Network interface {
	peer.Client
	Probe(ctx context.Context, addr string) (peer.Profile, error)
}

// Config configures a Detector.
type Config struct {
	Self            raft.ServerID
	Raft            Raft
	Net             Network
	Views           *view.Current
	ElectionTimeout time.Duration
}

// A Detector is a follower's failure detector for its leader.
//
// Raft's followers look at random times whether the leader is silent, and none can win before most
// have looked, so a failover takes nearly three timeouts. With the detector, the voter with the
// longest log campaigns as soon as a majority misses the leader.
type Detector struct {
	cfg   Config
	ctx   context.Context
	began time.Time

	heard        atomic.Int64 // when the leader was last heard, since began
	serving      atomic.Int32 // the leader's requests in hand, during which it waits for this node
	portClosed   atomic.Bool  // since the leader was last heard
	disconnected chan raft.ServerID
	served       func() // made once, since every request needs it
}

// NewDetector returns a detector whose work ends with ctx.
func NewDetector(ctx context.Context, cfg Config) *Detector {
	d := &Detector{cfg: cfg, ctx: ctx, began: time.Now(), disconnected: make(chan raft.ServerID, 16)}
	d.served = func() {
		d.hear()
		d.serving.Add(-1)
	}
	return d
}

func (d *Detector) hear() {
	d.heard.Store(int64(time.Since(d.began)))
	d.portClosed.Store(false)
}

// LeaderContact notes a request from the leader, until it is served.
func (d *Detector) LeaderContact() (served func()) {
	d.serving.Add(1)
	return d.served
}

// Disconnected notes that a node has closed its connection, which a leader does when it dies.
func (d *Detector) Disconnected(id raft.ServerID) {
	select {
	case d.disconnected <- id:
	default:
	}
}

// HeardWithin reports whether another node has led as lately as that.
func (d *Detector) HeardWithin(age time.Duration) bool {
	heard := time.Duration(d.heard.Load())
	return heard != 0 && time.Since(d.began)-heard < age
}

// untilMissed returns how much longer the leader may be silent.
func (d *Detector) untilMissed() time.Duration {
	allowed := d.cfg.ElectionTimeout * 3 / 2
	switch {
	case d.serving.Load() > 0:
		return allowed
	case d.portClosed.Load():
		return 0
	}
	return time.Duration(d.heard.Load()) + allowed - time.Since(d.began)
}

// Watch runs for as long as a view has another node lead.
func (d *Detector) Watch(v *view.View) {
	for d.hear(); v.Ctx.Err() == nil; {
		left := d.untilMissed()
		if left <= 0 {
			d.replaceLeader(v)
			left = d.cfg.ElectionTimeout
		}
		select {
		case <-time.After(left):
		case id := <-d.disconnected:
			if id == v.Leader.ID && d.refusesConnections(v) {
				d.portClosed.Store(true)
			}
		case <-v.Ctx.Done():
			if next := d.cfg.Views.Get(); !next.Known() { // raft's own timer came first
				next.Pause(d.untilMissed())
				d.replaceLeader(v)
			}
		}
	}
}

// refusesConnections reports whether the leader's machine says that no such process is there.
func (d *Detector) refusesConnections(v *view.View) bool {
	for range 3 { // a dying process may yet accept a connection
		if _, err := d.cfg.Net.Probe(v.Ctx, v.Leader.Addr); err == nil || errors.Is(err, syscall.ECONNREFUSED) {
			return err != nil
		}
		v.Pause(wait.Retry)
	}
	return false
}

// replaceLeader campaigns if that is this node's part. It gives up when the leader is heard again,
// the term moves on, or an election timeout has passed.
func (d *Detector) replaceLeader(v *view.View) {
	ctx, cancel := context.WithTimeout(d.ctx, d.cfg.ElectionTimeout)
	defer cancel()
	for r := d.cfg.Raft; d.untilMissed() <= 0 && r.CurrentTerm() == v.Term && ctx.Err() == nil; wait.Sleep(ctx, wait.Retry) {
		voters := r.Voters()
		missing := slices.DeleteFunc(d.poll(ctx, v.Leader.ID), func(s VoterState) bool { return !s.MissesLeader || s.Term != v.Term })
		if len(missing) <= len(voters)/2 {
			continue
		}
		best := slices.MaxFunc(missing, func(a, b VoterState) int {
			return cmp.Or(cmp.Compare(a.LastTerm, b.LastTerm), cmp.Compare(a.LastIndex, b.LastIndex), cmp.Compare(a.ID, b.ID))
		})
		if best.ID == d.cfg.Self && r.CurrentTerm() == v.Term {
			r.Campaign(ctx, v.Term)
			return
		}
	}
}

// ElectFirstLeader spares a new shard an election timeout. As soon as most of its voters are in
// its first term, with entries beyond the index of the split, the first of them campaigns.
func (d *Detector) ElectFirstLeader(term, splitIndex uint64, voters int) {
	ctx, cancel := context.WithTimeout(d.ctx, d.cfg.ElectionTimeout)
	defer cancel()
	for r := d.cfg.Raft; ctx.Err() == nil && r.CurrentTerm() == term; wait.Sleep(ctx, wait.Retry/2) {
		ready := slices.DeleteFunc(d.poll(ctx, ""), func(s VoterState) bool { return s.Term != term || s.LastIndex <= splitIndex })
		if len(ready) > voters/2 && ready[0].ID == d.cfg.Self && r.CurrentTerm() == term {
			r.Campaign(ctx, term)
		}
	}
}

// A VoterState says whether a voter misses its leader, and how fit it is to be the next.
type VoterState struct {
	ID           raft.ServerID `json:"id"`
	Term         uint64        `json:"term"`
	MissesLeader bool          `json:"misses"`
	LastTerm     uint64        `json:"lastTerm"`
	LastIndex    uint64        `json:"lastIndex"`
}

// ServeState answers another voter's poll.
func (d *Detector) ServeState(context.Context, *struct{}) (VoterState, error) {
	r := d.cfg.Raft
	misses := r.State() != raft.Leader && d.untilMissed() <= 0 && !r.DiskStalled()
	return VoterState{d.cfg.Self, r.CurrentTerm(), misses, r.LastTerm(), r.LastIndex()}, nil
}

// poll asks all voters but one. Once most have answered, those that do not soon follow leave an
// empty state.
func (d *Detector) poll(ctx context.Context, except raft.ServerID) []VoterState {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var answered atomic.Int32
	voters := d.cfg.Raft.Voters()
	return wait.All(voters, func(voter peer.Target) (s VoterState) {
		if voter.ID == d.cfg.Self {
			s, _ = d.ServeState(ctx, nil)
		} else if voter.ID != except {
			_ = peer.CallJSON(ctx, d.cfg.Net, voter, peer.VoterState, new(struct{}), &s)
		}
		if s.ID != "" && int(answered.Add(1)) == len(voters)/2+1 {
			time.AfterFunc(d.cfg.ElectionTimeout/5, cancel)
		}
		return s
	})
}
