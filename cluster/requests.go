package cluster

import (
	"context"
	"fmt"
	"io"
	"time"

	"github.com/zraft/zraft/cluster/internal/batch"
	"github.com/zraft/zraft/cluster/internal/call"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/resp"
)

// The two ways in which a request can fail. Their text is the client's reply.
var (
	// ErrUnavailable means that the request was not applied and never will be.
	ErrUnavailable = call.ErrUnavailable
	// ErrUncertain means that the request may have been applied, or may yet be.
	ErrUncertain = call.ErrUncertain
)

type (
	// A Request is operations that run as one atomic step, unless it is Divisible.
	Request = batch.Request
	// A Future is a request that has taken its place in line. Its Wait returns the replies.
	Future = batch.Future
)

// Write puts a request in line for the log, and does not block. Requests are
// applied in the order of these calls.
func (n *Node) Write(r Request) *Future {
	n.operations.Add(uint64(r.Count))
	return n.local.Writes.Push(r)
}

// Read runs operations that change nothing. They see every write that was
// acknowledged, through any node, before the call.
func (n *Node) Read(r Request) ([]resp.Reply, error) {
	n.operations.Add(uint64(r.Count))
	return n.local.Read(r)
}

// ReadStale runs operations that change nothing on this node's replica as it
// is, with or without a majority. A node that has not caught up since it
// started could be far behind what it once served, so it does that first.
func (n *Node) ReadStale(r Request) ([]resp.Reply, error) {
	if !n.monitor.EverCaughtUp() {
		if _, err := n.Sync(n.ctx); err != nil {
			return nil, err
		}
	}
	n.operations.Add(uint64(r.Count))
	return n.local.ReadStale(r)
}

// Sync returns once this node's replica reflects every write that was
// acknowledged before the call. It returns the index that this took.
func (n *Node) Sync(ctx context.Context) (uint64, error) { return n.local.Sync(ctx) }

// Backup implements Group.
func (n *Node) Backup(ctx context.Context) (fsm.Slots, io.ReadCloser, error) {
	p := n.place.Place()
	if _, err := n.Sync(ctx); err != nil {
		return fsm.Slots{}, nil, err
	}
	view := n.State().Freeze()
	if has, known := view.Slots(), p.Shards.Slots(p.First); !p.AwaitingSplit && (has.First != known.First || has.End > known.End) {
		return fsm.Slots{}, nil, fmt.Errorf("a shard holds the slots %s, which overlap another's; see zraft status", has)
	}
	r, w := io.Pipe()
	go func() { w.CloseWithError(view.WriteBackup(w)) }()
	return view.Slots(), r, nil
}

// DefaultMaxWork is the limit on steps until SetLimits. It is well above a union of
// ten sets of ten million members.
const DefaultMaxWork = 250_000_000

// SetLimits bounds the requests that are made through this node from now on. The
// limits travel with them, so nodes may have different ones.
func (n *Node) SetLimits(limits fsm.Limits) { n.local.SetLimits(limits) }

// RequestTimeout returns how long a request waits for a majority.
func (n *Node) RequestTimeout() time.Duration { return n.cfg.RequestTimeout }

// State returns this node's replica, for what needs no agreement with others.
func (n *Node) State() *fsm.State { return n.replica.State() }

// Level returns the level that the cluster is known to have reached. It never falls.
func (n *Node) Level() fsm.Level { return n.level.Get() }

// Adrift returns a channel that is closed once this node has been without the cluster
// for as long as a request would wait. It then hears of no more writes.
func (n *Node) Adrift() <-chan struct{} { return n.monitor.Connectivity.Lost() }
