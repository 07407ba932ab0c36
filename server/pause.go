package server

import (
	"errors"
	"time"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/internal/resp"
)

var (
	errGone = errors.New("CLUSTERDOWN this connection is closing; the command was not applied and is safe to retry")
)

// A pause is a session's long wait.
type pause struct {
	gone      <-chan struct{} // is closed if the client leaves
	unblocked <-chan error    // gets nil to end the wait as if its time were up
	resume    func()
}

// pause gives the client its earlier replies, and lets it have messages meanwhile.
func (c *session) pause() pause {
	c.pipeline.Send() // if the client is lost, Watch finds out too
	c.publish()
	unblock, done := c.client.Block()
	c.giveTurn()
	gone, stop := c.conn.Watch()
	c.server.paused.Add(1)
	return pause{gone, unblock, func() {
		stop()
		c.takeTurn()
		done()
		c.publish()
		c.server.paused.Add(-1)
	}}
}

// await waits for an event. If the wait ends otherwise, it returns the reply to that.
func await[E any](c *session, p pause, events <-chan E, expired <-chan time.Time) (event E, reply resp.Reply, ended bool) {
	var err error
	select {
	case event = <-events:
		return event, reply, false
	case <-expired:
	case err = <-p.unblocked:
	case <-c.server.node.Adrift():
		c.cluster.Fail()
		err = cluster.ErrUnavailable
	case <-p.gone:
		err = errGone
		if c.conn.Abandon(); c.conn.HungUp() {
			return event, resp.Reply{}, true // as from Redis, a client that has stopped sending hears nothing
		}
	}
	if err == nil {
		c.out.NullArray()
	}
	return event, c.pipeline.Cut(err), true
}
