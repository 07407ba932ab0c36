package engine

import (
	"context"
	"math"
	"time"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/wait"
)

// announceDelay is how long a commit waits for an ordinary append to tell followers of it.
const announceDelay = 2 * time.Millisecond

// AnnounceCommits tells followers of the last commit of a burst, until ctx ends. This node
// must have led the term. Raft would leave that to a heartbeat, which may be a fifth of
// the election timeout away, while subscribers and blocked clients there wait.
func (e *Engine) AnnounceCommits(ctx context.Context, term uint64) {
	f, from := &e.followers, header
	from.ID, from.Addr = []byte(e.Self.ID), []byte(e.Self.Addr)
	for wait.Sleep(ctx, announceDelay) {
		committed := e.raft.CommitIndex()
		if e.raft.CurrentTerm() != term {
			return
		}
		due := f.uninformed(term, committed)
		for _, member := range e.Members() {
			if index := due[member.ID]; index != 0 {
				go e.announce(peer.TargetOf(member), &raft.AppendEntriesRequest{RPCHeader: from, Term: term, LeaderCommitIndex: index})
			}
		}
		_ = f.advanced.Until(ctx, func() bool { return f.anyLacks(term, math.MaxUint64) })
	}
}

func (e *Engine) announce(to peer.Target, req *raft.AppendEntriesRequest) {
	var resp raft.AppendEntriesResponse
	if (transport{e}).sendAppend(to, encodeAppend(req), &resp) == nil && resp.Success {
		e.followers.answered(to.ID, req.Term, 0, req.LeaderCommitIndex)
	}
}

// lacks reports whether the follower has committed entries that it does not know to be committed.
func (p Progress) lacks(term, committed uint64) bool {
	return p.term == term && min(committed, p.Index) > max(p.committed, p.announced)
}

// anyLacks reports whether that is so for any follower.
func (f *followers) anyLacks(term, committed uint64) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, p := range f.byID {
		if p.lacks(term, committed) {
			return true
		}
	}
	return false
}

// uninformed returns the commit index to announce to each follower that lacks it and has
// had no append lately. No index is announced to a follower twice.
func (f *followers) uninformed(term, committed uint64) map[raft.ServerID]uint64 {
	f.mu.Lock()
	defer f.mu.Unlock()
	due := map[raft.ServerID]uint64{}
	for id, p := range f.byID {
		switch {
		case !p.lacks(term, committed), time.Since(p.appended) < announceDelay:
		case p.Index < committed: // an append is on its way there
			p.announced = p.Index
		default:
			p.announced, due[id] = committed, committed
		}
		f.byID[id] = p
	}
	return due
}
