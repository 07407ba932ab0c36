package server

import (
	"context"
	"errors"

	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/server/internal/conn"
)

// The limits on memory and work travel with each request, and the state machine
// keeps to them. What is refused here, before the log, spares it that.

func (s *Server) limits() fsm.Limits {
	return fsm.Limits{Memory: s.cfg.MaxMemory, Work: s.cfg.MaxWork, Script: s.cfg.MaxScriptWork}
}

// checkLevel refuses a command that some members might not know.
func (c *session) checkLevel(cmd *command.Spec, args [][]byte) error {
	if c.level == fsm.MaxLevel {
		return nil
	}
	node := c.server.node
	if c.level = node.Level(); c.level.Allows(cmd, args) != nil && !c.synced {
		// This node may have yet to hear that the level has risen.
		if err := c.cluster.Sync(); err != nil {
			return err
		}
		c.level, c.synced = node.Level(), true
	}
	return c.level.Allows(cmd, args)
}

// vet stands in for the limits at the first level, whose entries have none. It
// judges operations by this node's replica, once earlier commands have run.
func (c *session) vet(ops []byte) error {
	c.flush()
	if err := c.cluster.Sync(); err != nil {
		return err
	}
	return c.server.node.State().Vet(ops, c.server.limits())
}

// lacksRoom reports whether the command could grow data that is over the limit. With
// several shards, only the one that has its key can tell.
func (s *Server) lacksRoom(cmd *command.Spec) bool {
	return s.cfg.MaxMemory > 0 && cmd.Has(command.Grows) && int64(s.node.State().Bytes()) > s.cfg.MaxMemory && !s.router.Sharded()
}

// checkRoom refuses a command that lacks room. This node's replica may not have
// seen the latest deletions, so it catches up before it says so.
func (s *Server) checkRoom(cmd *command.Spec) error {
	if !s.lacksRoom(cmd) {
		return nil
	}
	if _, err := s.node.Sync(context.Background()); err != nil {
		return err
	}
	if s.lacksRoom(cmd) {
		return fsm.ErrOutOfMemory
	}
	return nil
}

// checkRoom is the same for a session, whose earlier commands may make room.
// One look at the cluster serves a whole run of refusals.
func (c *session) checkRoom(cmd *command.Spec) error {
	if !c.server.lacksRoom(cmd) {
		return nil
	}
	if p := &c.pipeline; p.writes || c.noRoom == nil {
		c.flush()
		c.noRoom = c.server.checkRoom(cmd)
	}
	return c.noRoom
}

// maxHeap leaves the collector and bursts of work two fifths of the memory that the data does not take.
func (s *Server) maxHeap() int64 {
	if s.cfg.Memory == 0 {
		return 0
	}
	data := int64(s.node.State().Bytes())
	return data + max(s.cfg.Memory-data, 0)*3/5
}

// largeReplyBytes is how much a session may hold in replies without the budget. Most of a
// range or of a long value does not count, as it is only rendered while it is sent.
const largeReplyBytes = 1 << 20

var errReplyDropped = errors.New("UNCERTAIN the command ran, but the server holds too many large requests and unread replies " +
	"to keep its reply (--max-buffer-bytes)")

// holdReplies charges the budget for replies until they are sent, and returns how much. If the
// budget is used up already, each large reply gives way to an error.
func (c *session) holdReplies(replies []resp.Reply, written bool) (size int) {
	budget := &c.server.budget
	for i := range replies {
		if replies[i].Size() > largeReplyBytes && budget.Used() >= budget.Limit {
			if replies[i] = resp.Error(conn.ErrNoRoom.Error()); written {
				replies[i] = resp.Error(errReplyDropped.Error())
			}
		}
		size += replies[i].Size()
	}
	if size <= largeReplyBytes {
		return 0
	}
	budget.Overdraw(size)
	return size
}
