package server

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/resp"
)

var (
	errGone      = errors.New("CLUSTERDOWN this connection is closing; the command was not applied and is safe to retry")
	errUnblocked = errors.New("UNBLOCKED client unblocked via CLIENT UNBLOCK")
)

// A pause is a session's long wait.
type pause struct {
	gone      <-chan struct{} // is closed if the client leaves
	unblocked <-chan error    // gets nil to end the wait as if its time were up
	resume    func()
}

// pause gives the client its earlier replies, and lets it have messages meanwhile.
func (c *session) pause() pause {
	_ = c.send() // if the client is lost, Watch finds out too
	unblock := make(chan error, 1)
	c.blocked = unblock
	c.publish()
	c.giveTurn()
	gone, stop := c.Watch()
	c.server.paused.Add(1)
	return pause{gone, unblock, func() {
		stop()
		c.takeTurn()
		c.blocked = nil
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
		c.pipeline.failed, err = true, cluster.ErrUnavailable
	case <-p.gone:
		if c.closing, err = true, errGone; c.HungUp() {
			return event, resp.Reply{}, true // as from Redis, a client that has stopped sending hears nothing
		}
	}
	if err == nil {
		c.out.NullArray()
	}
	return event, c.cut(err), true
}

func clientUnblock(c *session, args [][]byte) error {
	var cause error
	switch {
	case len(args) > 3:
		return fmt.Errorf("ERR unknown subcommand or wrong number of arguments for '%s'. Try CLIENT HELP.", args[0])
	case len(args) == 2, command.Is(args[2], "timeout"):
	case command.Is(args[2], "error"):
		cause = errUnblocked
	default:
		return errors.New("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR")
	}
	id, err := command.Int(args[1])
	if err != nil {
		return err
	}
	c.out.Bool(slices.ContainsFunc(c.server.clients.all(), func(other *session) bool { return other.id == id && other.unblock(cause) }))
	return nil
}

// unblock ends the session's wait, and reports whether it had one.
func (c *session) unblock(cause error) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	select {
	case c.published.blocked <- cause:
		c.published.blocked = nil
		return true
	default:
		return false
	}
}
