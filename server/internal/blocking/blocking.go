// Package blocking runs the commands that wait: blocking pops, XREAD BLOCK and WAIT.
//
// The state machine never waits. A client waits on its own node, which hears of keys that
// have been filled and then tries again. These things hold:
//
//   - Each attempt at a pop is an ordinary write through the log. So no member goes to two
//     clients, and nothing is set aside for a client whose node has died.
//   - The waiters of one node are served in order of arrival (waitlist.go).
//   - A pop does not end while it has an attempt in flight, so a member that it took reaches
//     its reply even if its time is up (pop.go).
//   - A wait outlasts a change of leader, but ends if the node has lost the cluster.
package blocking

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/server/internal/shard"
)

// A Node is the part of a cluster.Node that waiting needs.
type Node interface {
	Sync(context.Context) (uint64, error)
	WatchKeys() (stop func())
	Adrift() <-chan struct{}
}

// A Replica gives the sizes of keys in this node's copy of the data.
type Replica interface {
	Cardinality(fsm.Key) int
	Length(fsm.Key) int
}

// A Router is the part of a shard.Router that waiting needs.
type Router interface {
	Sharded() bool
	Slot(db int, key []byte) int
	Refusal(ops []byte) error
	OneTurn(ops []byte) bool
	Begin(cluster.Request) (wait func() ([]resp.Reply, error))
}

// A Cluster runs the requests of one connection, as a shard.Client does.
type Cluster interface {
	Do(cluster.Request, shard.Mode) ([]resp.Reply, error)
	Sync() error
	Fail()
	FailShard(slot int)
	Failed(slot int) bool
}

// A Pause is a connection that has been set aside for a long wait.
type Pause struct {
	Gone      <-chan struct{} // is closed if the client leaves, or the server stops
	Unblocked <-chan error    // gets the error to end the wait with, or nil to act as if the time were up
	// Close ends the connection after Gone. It reports whether it was the client that hung up.
	// As from Redis, such a client gets no reply.
	Close  func() (hungUp bool)
	Resume func()
}

// Waiters are the blocked clients of one node. They are safe for concurrent use.
type Waiters struct {
	node   Node
	router Router
	pops   map[string]*waitlist // by the group of their commands
	xreads streamReaders
	paused atomic.Int64
}

// New returns Waiters. Wake must be told of every key that is filled.
func New(node Node, replica Replica, router Router) *Waiters {
	return &Waiters{node: node, router: router, xreads: streamReaders{byKey: map[fsm.Key]map[chan struct{}]bool{}}, pops: map[string]*waitlist{
		"sorted-set": newWaitlist(router, "zcard", replica.Cardinality),
		"list":       newWaitlist(router, "llen", replica.Length),
	}}
}

// Len counts the clients that wait for a key, or in WAIT.
func (ws *Waiters) Len() int { return int(ws.paused.Load()) }

// Wake has the clients that wait for these keys try again, or with nil, all clients. Remote
// says that the keys may be of another shard, so the replica cannot tell their sizes.
func (ws *Waiters) Wake(keys []fsm.Key, remote bool) {
	for _, list := range ws.pops {
		list.notify(keys, remote)
	}
	ws.xreads.wake(keys)
}

// begin pauses a connection, and counts it as blocked until it is resumed.
func (ws *Waiters) begin(pause func() Pause) Pause {
	p := pause()
	ws.paused.Add(1)
	resume := p.Resume
	p.Resume = func() {
		resume()
		ws.paused.Add(-1)
	}
	return p
}

// A Command is a pop or an XREAD that may wait, and the connection that sent it.
type Command struct {
	Spec    *command.Spec
	Op      fsm.Op
	Keys    [][]byte      // at least one
	Timeout time.Duration // zero is for ever

	Cluster Cluster
	Stale   bool         // the connection allows stale reads
	Pause   func() Pause // is called only if the command has to wait
}

// A call is a Command in progress.
type call struct {
	Command
	waiters *Waiters
	keys    []fsm.Key
	expired <-chan time.Time
}

// Run runs a command, waits if it finds nothing, and returns its reply. The connection's
// earlier commands must have run.
func (ws *Waiters) Run(cmd Command) resp.Reply {
	if cmd.Cluster.Failed(ws.router.Slot(cmd.Op.DB, cmd.Keys[0])) {
		return resp.Error(cluster.ErrUnavailable.Error())
	}
	op := cmd.Op.Append(nil)
	if err := ws.router.Refusal(op); err != nil {
		return resp.Error(err.Error())
	}
	c := &call{Command: cmd, waiters: ws}
	for _, name := range cmd.Keys {
		c.keys = append(c.keys, fsm.Key{DB: cmd.Op.DB, Name: string(name)})
	}
	defer ws.node.WatchKeys()()
	if cmd.Timeout > 0 {
		c.expired = time.After(cmd.Timeout)
	}
	if list := ws.pops[cmd.Spec.Group]; list != nil {
		return c.pop(list, op)
	}
	return c.xread()
}

var errClosing = errors.New("CLUSTERDOWN this connection is closing; the command was not applied and is safe to retry")

// await waits for an event. If the wait ends otherwise, it returns the reply to that.
func await[E any](c *call, p Pause, events <-chan E) (event E, reply resp.Reply, ended bool) {
	var err error
	select {
	case event = <-events:
		return event, reply, false
	case <-c.expired:
	case err = <-p.Unblocked:
	case <-c.waiters.node.Adrift():
		c.Cluster.Fail()
		err = cluster.ErrUnavailable
	case <-p.Gone:
		if err = errClosing; p.Close() {
			return event, reply, true
		}
	}
	if err != nil {
		return event, resp.Error(err.Error()), true
	}
	w := resp.Writer{RESP3: c.Op.RESP3}
	w.NullArray()
	return event, w.Cut(), true
}
