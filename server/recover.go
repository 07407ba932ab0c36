package server

import (
	"context"
	"errors"

	"github.com/zraft/zraft/internal/command"
)

func recoverNode(c *session, args [][]byte) error {
	now := len(args) == 2
	if now && command.Is(args[1], "risksplitbrain") {
		return replyJSON(c, c.server.node.Status(), c.server.node.RiskSplitBrain())
	}
	if len(args) > 2 || now && !command.Is(args[1], "now") {
		return command.ErrSyntax
	}
	if c.server.cfg.Recover == nil {
		return errors.New("ERR this node can only be recovered while it is stopped")
	}
	plan, err := c.server.node.PlanRecovery(context.Background())
	if err == nil && now {
		c.server.cfg.Recover()
	}
	return replyJSON(c, plan, err)
}
