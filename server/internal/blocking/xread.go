package blocking

import (
	"maps"
	"slices"
	"sync"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/server/internal/shard"
)

// streamReaders are this node's blocked reads of streams. They take nothing, so all of them
// look again whenever there may be new entries under one of their keys.
type streamReaders struct {
	mu    sync.Mutex
	byKey map[fsm.Key]map[chan struct{}]bool
}

func (r *streamReaders) join(keys []fsm.Key) (filled <-chan struct{}, leave func()) {
	ch := make(chan struct{}, 1)
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, key := range keys {
		if r.byKey[key] == nil {
			r.byKey[key] = map[chan struct{}]bool{}
		}
		r.byKey[key][ch] = true
	}
	return ch, func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		for _, key := range keys {
			if delete(r.byKey[key], ch); len(r.byKey[key]) == 0 {
				delete(r.byKey, key)
			}
		}
	}
}

// wake tells the readers of these keys, or with nil, all of them.
func (r *streamReaders) wake(keys []fsm.Key) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if keys == nil {
		keys = slices.Collect(maps.Keys(r.byKey))
	}
	for _, key := range keys {
		for ch := range r.byKey[key] {
			select {
			case ch <- struct{}{}:
			default:
			}
		}
	}
}

// xread runs an XREAD that may wait. With one shard, the replica catches up once, and is then
// read as it is. With more, the keys may be elsewhere, and each look is a linearizable read.
func (c *call) xread() resp.Reply {
	mode := shard.ReadStale
	if c.waiters.router.Sharded() && !c.Stale {
		mode = shard.Read
	} else if !c.Stale {
		if err := c.Cluster.Sync(); err != nil {
			return resp.Error(err.Error())
		}
	}
	look := func(op []byte) (reply resp.Reply, found bool) {
		replies, err := c.Cluster.Do(cluster.Request{Ops: op, Count: 1}, mode)
		if err != nil {
			return resp.Error(err.Error()), true
		}
		return replies[0], !replies[0].IsNull()
	}
	// "$" becomes the ID that is the last one now, so that no entry falls between two looks.
	pinned, _ := look(fsm.Pinning(c.Op).Append(nil))
	if pinned.IsError() {
		return pinned
	}
	op := pinned.Contents()
	if reply, found := look(op); found {
		return reply
	}
	p := c.waiters.begin(c.Pause)
	defer p.Resume()
	filled, leave := c.waiters.xreads.join(c.keys)
	defer leave()
	for {
		if reply, found := look(op); found {
			return reply
		}
		if _, reply, ended := await(c, p, filled); ended {
			return reply
		}
	}
}
