package server

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/server/internal/shard"
)

// followers are this node's blocked reads of streams. They take nothing, so all of them
// look again whenever there is news of one of their keys.
type followers struct {
	mu    sync.Mutex
	byKey map[fsm.Key]map[chan struct{}]bool
}

func (f *followers) join(keys []fsm.Key) (news <-chan struct{}, leave func()) {
	ch := make(chan struct{}, 1)
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, key := range keys {
		if f.byKey[key] == nil {
			f.byKey[key] = map[chan struct{}]bool{}
		}
		f.byKey[key][ch] = true
	}
	return ch, func() {
		f.mu.Lock()
		defer f.mu.Unlock()
		for _, key := range keys {
			if delete(f.byKey[key], ch); len(f.byKey[key]) == 0 {
				delete(f.byKey, key)
			}
		}
	}
}

// wake tells the followers of these keys, or with nil, all of them.
func (f *followers) wake(keys []fsm.Key) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if keys == nil {
		keys = slices.Collect(maps.Keys(f.byKey))
	}
	for _, key := range keys {
		for ch := range f.byKey[key] {
			select {
			case ch <- struct{}{}:
			default:
			}
		}
	}
}

// follow runs an XREAD that may wait.
func (c *session) follow(args [][]byte, keys []fsm.Key, expired <-chan time.Time) resp.Reply {
	router, mode := c.cluster, shard.ReadStale
	if c.server.router.Sharded() && !c.stale {
		mode = shard.Read
	} else if !c.stale {
		if err := c.cluster.Sync(); err != nil {
			return resp.Error(err.Error())
		}
	}
	request := cluster.Request{Ops: fsm.Pinning(c.op(args)).Append(nil), Count: 1}
	look := func() (resp.Reply, bool) {
		replies, err := router.Do(request, mode)
		if err != nil {
			return resp.Error(err.Error()), true
		}
		return replies[0], !replies[0].IsNull()
	}
	pinned, _ := look()
	if pinned.IsError() {
		return pinned
	}
	request.Ops = pinned.Contents()
	if reply, done := look(); done {
		return reply
	}
	p := c.pause()
	defer p.resume()
	news, leave := c.server.followers.join(keys)
	defer leave()
	for {
		if reply, done := look(); done {
			return reply
		}
		if _, reply, ended := await(c, p, news, expired); ended {
			return reply
		}
	}
}
