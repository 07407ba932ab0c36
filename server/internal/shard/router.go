// Package shard lets any node take any request. It finds the slot of each command, sends
// it to the group that has that slot, and puts the replies back in order.
//
// With one shard, a request goes to the node as it is. With more, it is cut into pieces that
// each go to one slot. A group that no longer has the slot runs nothing of the piece, so it
// is sent again when the map has caught up. So is a piece that was routed by other rules of
// placement than the group's. Pieces for one slot keep their order.
//
// A request enters at Client.Do. plan.go finds the slots, and job.go sends the pieces. Commands
// whose keys span slots are in scatter.go, and those without keys in keyless.go. The node leads
// two kinds of two-phase commit: restores (restore.go), and changes of the rules (rules.go).
package shard

import (
	"cmp"
	"context"
	"errors"
	"io"
	"sync"
	"time"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/fault"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/internal/slot"
	"github.com/zraft/zraft/server/internal/conn"
)

// A Node is the part of a cluster.Node that requests are routed by. Its Group is its own shard's.
type Node interface {
	cluster.Group
	Map() *cluster.Map
	AwaitMap(old *cluster.Map) bool
	State() *fsm.State
	Sync(context.Context) (uint64, error)
	Level() fsm.Level
	RequestTimeout() time.Duration
	Status() cluster.Status
	Overview(context.Context) cluster.Overview
}

// A Router runs requests for one node's clients. It is safe for concurrent use.
type Router struct {
	node   Node
	faults fault.Points
	// write is Group.Write. Only package cluster can complete a Future, so tests replace this.
	write func(cluster.Group, cluster.Request) future
}

type future interface{ Wait() ([]resp.Reply, error) }

// New returns a Router.
func New(node Node, faults fault.Points) Router {
	return Router{node, faults, func(g cluster.Group, r cluster.Request) future { return g.Write(r) }}
}

// Sharded reports whether there are several shards.
func (r Router) Sharded() bool { return len(r.node.Map().Shards) > 1 }

// A Mode is how a request is to be run.
type Mode uint8

// The modes.
const (
	Read      Mode = iota // linearizably
	ReadStale             // on this node's replica as it is, for the slots that it has
	Write                 // through the log, along with any reads in it
)

// send runs a request on one group, and waits for it.
func (r Router) send(g cluster.Group, request cluster.Request, mode Mode) ([]resp.Reply, error) {
	switch mode {
	case Write:
		return r.write(g, request).Wait()
	case ReadStale:
		return g.ReadStale(request)
	default:
		return g.Read(request)
	}
}

// Begin is like Client.Do for a write, but does not block. Requests reach each shard in the order
// of these calls. Several callers may wait for one, and at least one must.
func (r Router) Begin(request cluster.Request) (wait func() ([]resp.Reply, error)) {
	if m := r.node.Map(); len(m.Shards) == 1 {
		written := r.write(r.node, request)
		return once(func() ([]resp.Reply, error) {
			if replies, err := written.Wait(); !moved(replies) {
				return replies, err
			}
			return r.resend(m, request, Write, nil)
		})
	}
	j := r.plan(request, Write, nil).start()
	return once(func() ([]resp.Reply, error) { return j.finish(), nil })
}

// once is sync.OnceValues, with a lock that lets the clock of testing/synctest run.
func once(f func() ([]resp.Reply, error)) func() ([]resp.Reply, error) {
	lock, result := conn.NewLock(), sync.OnceValues(f)
	return func() ([]resp.Reply, error) {
		lock.Lock()
		defer lock.Unlock()
		return result()
	}
}

// moved reports whether a request that was sent as if there were one shard has met a split. None of it has run then.
func moved(replies []resp.Reply) bool { return len(replies) > 0 && fsm.Moved(replies[0]) }

// resend runs such a request again, once the node has a later map than the one that it was sent by.
func (r Router) resend(old *cluster.Map, request cluster.Request, mode Mode, down *downShards) ([]resp.Reply, error) {
	if !r.node.AwaitMap(old) {
		return nil, cluster.ErrUnavailable
	}
	return r.run(request, mode, down), nil
}

// WriteTo runs a write that names no key on the one shard that has a slot.
func (r Router) WriteTo(slot int, op fsm.Op) resp.Reply {
	reply, _ := (&job{Router: r}).runAt(slot, op, true)
	return reply
}

// Backup writes one of all shards, each as of its own moment.
func (r Router) Backup(ctx context.Context, dst io.Writer) error {
	before, err := r.Rules(0)
	if err != nil {
		return err
	}
	return fsm.JoinBackups(dst, func(at int) (fsm.Slots, io.ReadCloser, error) {
		slots, part, err := r.backupAt(ctx, at)
		if err != nil || slots == slot.All || slots.End < slot.Count {
			return slots, part, err
		}
		// The last part has its moment now. Under other rules, it could hold a key of an earlier part again.
		if now, err := r.Rules(0); err != nil || !now.Same(before) {
			_ = part.Close()
			return slots, nil, cmp.Or(err, errors.New("the rules of placement have changed during the backup; take it again"))
		}
		return slots, part, nil
	})
}

func (r Router) backupAt(ctx context.Context, slot int) (fsm.Slots, io.ReadCloser, error) {
	for {
		m := r.node.Map()
		slots, part, err := m.Shards[m.Owner(slot)].Backup(ctx)
		if err != nil || slots.Has(slot) {
			return slots, part, err
		} else if _ = part.Close(); !r.node.AwaitMap(m) {
			return slots, nil, cluster.ErrUnavailable
		}
	}
}
