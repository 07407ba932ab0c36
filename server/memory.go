package server

import (
	"context"
	"errors"

	"github.com/zraft/zraft/internal/command"
)

var errOutOfMemory = errors.New("OOM command not allowed when used memory > 'maxmemory'.")

// The memory limit is applied here, before a command enters the log. Whatever
// is in the log runs everywhere, so replicas with different limits cannot differ.

// lacksRoom reports whether the command could grow data that is over the limit.
func (s *Server) lacksRoom(cmd *command.Spec) bool {
	return s.cfg.MaxMemory > 0 && cmd.Has(command.Grows) && int64(s.node.State().Bytes()) > s.cfg.MaxMemory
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
		return errOutOfMemory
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
