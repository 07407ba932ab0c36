package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"strings"

	"golang.org/x/term"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/internal/operate"
)

type recoverCommand struct {
	Node connection `embed:"" group:"Connection"`
	// Not from ZRAFT_DATA_DIR, which is set wherever a node is running.
	DataDir        string   `env:"-" placeholder:"DIR" help:"Recover this directory of a stopped node, instead of the running node at --addr."`
	SkipEntry      []uint64 `env:"-" placeholder:"INDEX" help:"Do without this log entry, which crashes or hangs every node. Needs --data-dir."`
	Detach         bool     `env:"-" xor:"kind" help:"Make a cluster of its own, to read lost writes from. It never rejoins. Needs --data-dir."`
	RiskSplitBrain bool     `env:"-" xor:"kind" help:"Do without the agreement of shards that are down. If they know of another copy of this shard, or of a split, two groups then serve the same keys and one's writes are lost."`
	Yes            bool     `help:"Do not ask first in a terminal."`
}

func (c *recoverCommand) Run(ctx context.Context) error {
	switch {
	case c.DataDir != "":
	case len(c.SkipEntry) > 0:
		return errors.New("--skip-entry works on a stopped node: stop all of them, and give one's --data-dir")
	case c.Detach:
		return errors.New("--detach works on a stopped node, or on a copy of its directory: give that as --data-dir")
	default:
		return c.Node.with(ctx, 0, func(node *operate.Client) error { return node.Recover(ctx, c.RiskSplitBrain, c.confirm) })
	}
	if err := c.confirm(); err != nil {
		return err
	}
	kept, skipped, err := cluster.RecoverWith(c.DataDir, cluster.RecoveryOptions{Skip: c.SkipEntry, Detach: c.Detach, RiskSplitBrain: c.RiskSplitBrain})
	for _, entry := range skipped {
		operate.ReportSkipped(entry)
	}
	if err == nil && c.Detach {
		operate.ReportDetached(kept)
	} else if err == nil {
		operate.ReportRecovery(kept, false)
	}
	return err
}

func (c *recoverCommand) confirm() error {
	if c.Yes || !term.IsTerminal(int(os.Stdin.Fd())) {
		return nil
	}
	question := operate.RecoveryWarning + "\nAre the other nodes gone for good?"
	if c.Detach {
		question = "This directory can never rejoin its cluster afterwards. Is it a copy, or one that the cluster can do without?"
	}
	_, _ = fmt.Fprintf(os.Stderr, "%s Type yes to go on: ", question)
	if answer, _ := bufio.NewReader(os.Stdin).ReadString('\n'); strings.TrimSpace(answer) != "yes" {
		return errors.New("nothing was changed")
	}
	return nil
}
