package engine

import (
	"context"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/wait"
)

// spareDelay is the time between appends to a follower that commits do not wait for.
const spareDelay = 10 * time.Millisecond

// followers is what a leader knows of each follower's progress. The leader paces its appends
// and heartbeats by that.
type followers struct {
	engine   *Engine
	advanced wait.Signal

	mu   sync.Mutex
	byID map[raft.ServerID]Progress
}

// Progress is how far a follower has come.
type Progress struct {
	term      uint64 // in which the other fields were learnt
	Index     uint64 // up to which its log is known to equal this node's
	committed uint64 // the commit index that it has been told
	announced uint64 // or that an announcement is taking to it
	spare     bool   // commits did not need it, as a majority reached its index first
	Restoring uint64 // the index of a snapshot on its way there, or zero

	seen, appended time.Time
}

func (f *followers) get(id raft.ServerID) Progress {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.byID[id]
}

// answered notes that a follower has accepted a request.
func (f *followers) answered(id raft.ServerID, term, index, committed uint64) {
	voters, now := f.engine.Voters(), time.Now()
	defer f.advanced.Broadcast()
	f.mu.Lock()
	defer f.mu.Unlock()
	p := f.byID[id]
	if term < p.term {
		return
	} else if term > p.term {
		p = Progress{term: term, Restoring: p.Restoring}
	}
	if index > p.Index {
		ahead := 1 // the leader
		for _, voter := range voters {
			if other := f.byID[voter.ID]; other.term == term && other.Index >= index {
				ahead++
			}
		}
		p.Index, p.appended, p.spare = index, now, ahead > len(voters)/2
	}
	p.committed, p.seen = max(p.committed, committed), now
	f.byID[id] = p
}

func (f *followers) setRestoring(id raft.ServerID, index uint64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	p := f.byID[id]
	p.Restoring = index
	f.byID[id] = p
}

// FollowersAdvanced is broadcast whenever a follower has answered.
func (e *Engine) FollowersAdvanced() *wait.Signal { return &e.followers.advanced }

// Followers returns those that have answered within the given time, or are restoring.
func (e *Engine) Followers(within time.Duration) map[raft.ServerID]Progress {
	f, term := &e.followers, e.raft.CurrentTerm()
	f.mu.Lock()
	defer f.mu.Unlock()
	active := map[raft.ServerID]Progress{}
	for id, p := range f.byID {
		if p.Restoring != 0 || p.term == term && time.Since(p.seen) < within {
			active[id] = p
		}
	}
	return active
}

// paceAppend holds back a follower that the last commit did not need, so that it
// syncs many entries at a time, and reports whether it did. If a quicker one
// falters, this one's next answer is needed, and it is held back no more.
func (f *followers) paceAppend(id raft.ServerID) bool {
	p := f.get(id)
	pause := spareDelay - time.Since(p.appended)
	if !p.spare || pause <= 0 {
		return false
	}
	time.Sleep(pause)
	return true
}

// paceHeartbeat waits until a heartbeat is due or has a new commit index to carry, and returns
// the commit index for it. That is no further than the follower's log is known to
// be right, since a heartbeat itself checks nothing.
func (f *followers) paceHeartbeat(id raft.ServerID, term uint64) (committed uint64) {
	e, period := f.engine, f.engine.ElectionTimeout*2/5
	// All followers get theirs on one beat, so that an idle leader wakes once for all.
	pause := period - time.Since(e.began)%period
	if time.Since(f.get(id).seen) >= period {
		pause = 0
	}
	ctx, cancel := context.WithTimeout(e.ctx, pause)
	defer cancel()
	_ = e.Machine.Advanced().Until(ctx, func() bool {
		p := f.get(id)
		if p.term == term {
			committed = min(e.raft.CommitIndex(), p.Index)
		}
		return committed > p.committed
	})
	return committed
}
