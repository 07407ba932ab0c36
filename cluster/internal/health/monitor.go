// Package health decides whether a node keeps up with its group, and says why not.
//
// One entry may take minutes to apply. That is no failure while all replicas are at it: requests
// wait, as they would on Redis, and the node stays ready. Only a node that the others have left
// behind counts as stuck. Its requests then time out, and if it leads, it hands over.
package health

import (
	"context"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/leader"
	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/status"
	"github.com/zraft/zraft/cluster/internal/view"
	"github.com/zraft/zraft/cluster/internal/wait"
	"github.com/zraft/zraft/fsm"
)

// Replica is what applies this node's log.
type Replica interface {
	State() *fsm.State
	Applied() uint64
	Await(ctx context.Context, index uint64, within time.Duration) bool
	Applying() time.Duration
	LastBusy() time.Time
}

// Membership is this node's own.
type Membership interface {
	IsMember() bool
	Join(v *view.View, caughtUp bool) (done bool, err error)
}

// A Monitor checks, again and again, that its node is a member and keeps up.
type Monitor struct {
	Self         raft.ServerID
	Replica      Replica
	Membership   Membership
	Views        *view.Current
	Problem      *Problem
	Connectivity *Connectivity
	Log          *slog.Logger

	// Obstacle says why the group cannot serve, though it has a leader.
	Obstacle    func(*view.View) error
	ReadIndex   func(context.Context, *view.View) (leader.ReadIndex, error)
	CommitIndex func() uint64
	Poll        func(context.Context) []status.Member
	HandOver    func(ctx context.Context, to []peer.Target) error

	ElectionTimeout, CallTimeout time.Duration

	caughtUp, everCaughtUp atomic.Bool
	leftBehind             atomic.Bool // see keepsUp
}

// CaughtUp reports whether the node kept up at the last check.
func (m *Monitor) CaughtUp() bool { return m.caughtUp.Load() }

// EverCaughtUp reports whether it has done so since it started.
func (m *Monitor) EverCaughtUp() bool { return m.everCaughtUp.Load() }

// LastBusy returns the latest moment at which requests had to wait for a slow entry, and not for
// a missing majority or a stuck node. Their deadlines count from then.
func (m *Monitor) LastBusy() time.Time {
	if m.leftBehind.Load() {
		return time.Time{}
	}
	busy := m.Replica.LastBusy()
	if v := m.Views.Get(); !v.Known() && v.Began.Before(busy) {
		return v.Began
	}
	return busy
}

// Run checks until ctx ends. Whenever the node is not a settled member, it takes a step towards that.
func (m *Monitor) Run(ctx context.Context) {
	for ctx.Err() == nil {
		v := m.Views.Get()
		err := m.Obstacle(v)
		caughtUp := err == nil && m.keepsUp(v)
		m.caughtUp.Store(caughtUp)
		if caughtUp {
			m.everCaughtUp.Store(true)
		}
		m.Connectivity.Note(caughtUp && m.Membership.IsMember())
		settled := false
		if err == nil {
			settled, err = m.Membership.Join(v, caughtUp)
		}
		m.Problem.Note(err)
		switch {
		case settled:
			v.Pause(wait.Checkup)
		case v.Known() && err == nil:
			v.Pause(2 * wait.Retry)
		default:
			v.Pause(wait.Poll)
		}
	}
}

// keepsUp reports whether this node reaches the leader's commit index in good time, which is twice
// what another voter took, and a little more. A leader that does not hands over to one that did.
func (m *Monitor) keepsUp(v *view.View) bool {
	began := time.Now()
	ctx, cancel := context.WithTimeout(v.Ctx, m.CallTimeout)
	at, err := m.ReadIndex(ctx, v)
	cancel()
	if err != nil && (!v.Leading || m.Replica.Applying() == 0) {
		return false
	} else if err != nil { // an entry that never ends keeps a new leader from beginning its term
		at.Index = m.CommitIndex()
	}

	var ahead []peer.Target
	for othersTook := time.Duration(0); !m.Replica.Await(v.Ctx, at.Index, m.CallTimeout/8); {
		if m.Replica.State().Straining() {
			othersTook = time.Since(began)
		} else if m.Replica.Applying() > 0 && len(ahead) == 0 {
			ahead, othersTook = m.votersAt(v, at.Index), time.Since(began)
		}
		if v.Ctx.Err() != nil {
			return false
		}
		if time.Since(began) > min(2*othersTook+m.CallTimeout, wait.MaxBusy) {
			m.leftBehind.Store(true)
			if v.Leading && len(ahead) > 0 {
				m.handOver(v, ahead)
			}
			return false
		}
	}
	m.leftBehind.Store(false)
	return err == nil
}

// votersAt returns the other voters that have applied the log up to index.
func (m *Monitor) votersAt(v *view.View, index uint64) (voters []peer.Target) {
	ctx, cancel := context.WithTimeout(v.Ctx, m.ElectionTimeout)
	defer cancel()
	for _, member := range m.Poll(ctx) {
		id, s := raft.ServerID(member.ID), member.Status
		if member.Voter && id != m.Self && s != nil && s.Term == v.Term && s.AppliedIndex >= index {
			voters = append(voters, peer.Target{ID: id, Addr: member.Addr})
		}
	}
	return voters
}

func (m *Monitor) handOver(v *view.View, to []peer.Target) {
	m.Log.Warn("handing over leadership, since others have applied an entry that this node has not", "index", m.Replica.Applied()+1)
	if err := m.HandOver(v.Ctx, to); err != nil {
		m.Log.Warn("cannot hand over leadership", "err", err)
	}
}
