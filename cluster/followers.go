package cluster

import (
	"context"
	"sync"
	"time"

	"github.com/hashicorp/raft"
)

// spareDelay is the time between appends to a follower that commits do not wait for.
const spareDelay = 10 * time.Millisecond

// followers is what a leader knows of the others, and by which it paces them.
type followers struct {
	node     *Node
	advanced signal

	mu   sync.Mutex
	byID map[raft.ServerID]progress
}

// progress is how far a follower has come.
type progress struct {
	term      uint64 // in which the next two were learnt
	index     uint64 // up to which its log is known to equal this node's
	committed uint64 // the commit index that it has been told
	spare     bool   // enough others reached its index first
	restoring uint64 // the index of a snapshot on its way there, or zero

	seen, appended time.Time
}

func (f *followers) get(id raft.ServerID) progress {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.byID[id]
}

// answered notes that a follower has accepted a request.
func (f *followers) answered(id raft.ServerID, term, index, committed uint64) {
	voters, now := f.node.voters(), time.Now()
	defer f.advanced.broadcast()
	f.mu.Lock()
	defer f.mu.Unlock()
	p := f.byID[id]
	if term < p.term {
		return
	} else if term > p.term {
		p = progress{term: term, restoring: p.restoring}
	}
	if index > p.index {
		ahead := 1 // the leader
		for _, voter := range voters {
			if other := f.byID[voter.ID]; other.term == term && other.index >= index {
				ahead++
			}
		}
		p.index, p.appended, p.spare = index, now, ahead > len(voters)/2
	}
	p.committed, p.seen = max(p.committed, committed), now
	f.byID[id] = p
}

func (f *followers) setRestoring(id raft.ServerID, index uint64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	p := f.byID[id]
	p.restoring = index
	f.byID[id] = p
}

// active returns those that have answered within the given time, or are restoring.
func (f *followers) active(within time.Duration) map[raft.ServerID]progress {
	term := f.node.raft.CurrentTerm()
	f.mu.Lock()
	defer f.mu.Unlock()
	active := map[raft.ServerID]progress{}
	for id, p := range f.byID {
		if p.restoring != 0 || p.term == term && time.Since(p.seen) < within {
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
	wait := spareDelay - time.Since(p.appended)
	if !p.spare || wait <= 0 {
		return false
	}
	time.Sleep(wait)
	return true
}

// paceHeartbeat waits until a heartbeat is due or has news to carry, and returns
// the commit index for it. That is no further than the follower's log is known to
// be right, since a heartbeat itself checks nothing.
func (f *followers) paceHeartbeat(id raft.ServerID, term uint64) (committed uint64) {
	n, period := f.node, f.node.cfg.ElectionTimeout*2/5
	// All followers get theirs on one beat, so that an idle leader wakes once for all.
	wait := period - time.Since(n.vigil.began)%period
	if time.Since(f.get(id).seen) >= period {
		wait = 0
	}
	ctx, cancel := context.WithTimeout(n.ctx, wait)
	defer cancel()
	_ = n.machine.advanced.until(ctx, func() bool {
		p := f.get(id)
		if p.term == term {
			committed = min(n.raft.CommitIndex(), p.index)
		}
		return committed > p.committed
	})
	return committed
}
