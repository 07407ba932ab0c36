// Package shard lets any node take any request. It finds the slot of each command, sends
// it to the group that has that slot, and puts the replies back in order.
//
// With one shard, a request goes to the node as it is. With more, it is cut into pieces that
// each go to one slot. A group that no longer has the slot runs nothing of the piece, so it
// is sent again when the map has caught up. Pieces for one slot keep their order.
package shard

import (
	"context"
	"io"
	"slices"
	"sync"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/fault"
	"github.com/zraft/zraft/internal/resp"
)

// A Router runs requests for one node's clients.
type Router struct {
	node   *cluster.Node
	faults fault.Points
	down   *Down // or nil
}

// New returns a Router.
func New(node *cluster.Node, faults fault.Points) Router { return Router{node: node, faults: faults} }

// Down is the shards that have failed one client lately. The zero value is none.
type Down []fsm.Slots

// Has reports whether a slot is of one of them.
func (d *Down) Has(slot int) bool {
	return d != nil && slices.ContainsFunc(*d, func(s fsm.Slots) bool { return s.Has(slot) })
}

// Minding returns a Router, for one goroutine, that notes the shards that fail and then fails
// their commands at once. Otherwise each part of a pipeline would wait out a timeout.
func (r Router) Minding(down *Down) Router { return Router{r.node, r.faults, down} }

// Fail notes that the shard of a slot has failed.
func (r Router) Fail(slot int) {
	if m := r.node.Map(); r.down != nil && !r.down.Has(slot) {
		*r.down = append(*r.down, m.Shards[m.Owner(slot)].Slots)
	}
}

// Sharded reports whether there are several shards.
func (r Router) Sharded() bool { return len(r.node.Map().Shards) > 1 }

// A Mode is how a request is to be run.
type Mode uint8

// The modes.
const (
	Read      Mode = iota
	ReadStale      // where this node has a replica
	Write          // some of it does
)

func (m Mode) on(g cluster.Group, request cluster.Request) ([]resp.Reply, error) {
	switch m {
	case Write:
		return g.Write(request).Wait()
	case ReadStale:
		return g.ReadStale(request)
	default:
		return g.Read(request)
	}
}

// Do is like the methods of a cluster.Group. But with several shards, one that fails costs
// only its own commands, each of which has the error as its reply.
func (r Router) Do(request cluster.Request, mode Mode) ([]resp.Reply, error) {
	if m := r.node.Map(); len(m.Shards) == 1 {
		replies, err := mode.on(r.node, request)
		return r.unlessSplit(m, request, mode, replies, err)
	}
	return r.start(request, mode).finish(), nil
}

// Begin is like Do for a write, but does not block. Requests reach each shard in the order
// of these calls. Several callers may wait for one, and at least one must.
func (r Router) Begin(request cluster.Request) (wait func() ([]resp.Reply, error)) {
	if m := r.node.Map(); len(m.Shards) == 1 {
		future := r.node.Write(request)
		return sync.OnceValues(func() ([]resp.Reply, error) {
			replies, err := future.Wait()
			return r.unlessSplit(m, request, Write, replies, err)
		})
	}
	j := r.start(request, Write)
	return sync.OnceValues(func() ([]resp.Reply, error) { return j.finish(), nil })
}

// unlessSplit passes on the result of a request that was sent as if there were one shard.
func (r Router) unlessSplit(m *cluster.Map, request cluster.Request, mode Mode, replies []resp.Reply, err error) ([]resp.Reply, error) {
	if len(replies) == 0 || !fsm.Moved(replies[0]) {
		return replies, err
	} else if !r.node.AwaitMap(m) {
		return nil, cluster.ErrUnavailable
	}
	return r.start(request, mode).finish(), nil
}

// WriteTo runs a write that names no key on the one shard that has a slot.
func (r Router) WriteTo(slot int, op fsm.Op) resp.Reply {
	reply, _ := (&job{Router: r}).runAt(slot, op, true)
	return reply
}

// Backup writes one of all shards, each as of its own moment.
func (r Router) Backup(ctx context.Context, dst io.Writer) error {
	return fsm.JoinBackups(dst, func(slot int) (fsm.Slots, io.ReadCloser, error) {
		for {
			m := r.node.Map()
			slots, part, err := m.Shards[m.Owner(slot)].Backup(ctx)
			if err != nil || slots.Has(slot) {
				return slots, part, err
			} else if _ = part.Close(); !r.node.AwaitMap(m) {
				return slots, nil, cluster.ErrUnavailable
			}
		}
	})
}
