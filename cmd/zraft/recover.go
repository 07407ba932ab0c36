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
	"github.com/zraft/zraft/cmd/zraft/internal/operate"
)

type recoverCommand struct {
	Node connection `embed:"" group:"Connection"`
	// Not from ZRAFT_DATA_DIR, which is set wherever a node is running.
	DataDir   string   `env:"-" placeholder:"DIR" help:"Recover this directory of a stopped node, instead of the running node at --addr."`
	SkipEntry []uint64 `env:"-" placeholder:"INDEX" help:"Do without this log entry, which crashes or hangs every node. Needs --data-dir."`
	Yes       bool     `help:"Do not ask first in a terminal."`
}

func (c *recoverCommand) Run(ctx context.Context) error {
	if c.DataDir == "" && len(c.SkipEntry) > 0 {
		return errors.New("--skip-entry works on a stopped node: stop all of them, and give one's --data-dir")
	} else if c.DataDir == "" {
		return c.Node.with(ctx, 0, func(node *operate.Client) error { return node.Recover(ctx, c.confirm) })
	}
	if err := c.confirm(); err != nil {
		return err
	}
	kept, skipped, err := cluster.RecoverWithout(c.DataDir, c.SkipEntry...)
	for _, entry := range skipped {
		operate.ReportSkipped(entry)
	}
	if err == nil {
		operate.ReportRecovery(kept)
	}
	return err
}

func (c *recoverCommand) confirm() error {
	if c.Yes || !term.IsTerminal(int(os.Stdin.Fd())) {
		return nil
	}
	_, _ = fmt.Fprintf(os.Stderr, "%s\nAre the other nodes gone for good? Type yes to go on: ", operate.RecoveryWarning)
	if answer, _ := bufio.NewReader(os.Stdin).ReadString('\n'); strings.TrimSpace(answer) != "yes" {
		return errors.New("nothing was changed")
	}
	return nil
}
