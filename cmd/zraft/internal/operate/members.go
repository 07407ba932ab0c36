package operate

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/fsm"
)

// resolve turns the name of a running member, such as a number from "zraft dev", into its ID.
func (c *Client) resolve(ctx context.Context, member string) string {
	if member == "" || strings.Contains(member, ":") {
		return member
	}
	o, _ := query[cluster.Overview](ctx, c, "STATUS") // the command itself will report a failure
	for _, m := range o.Members {
		if m.Status != nil && m.Status.Name == member {
			return m.ID
		}
	}
	return member
}

// Remove takes a member out of the cluster.
func (c *Client) Remove(ctx context.Context, member string) error {
	addr, err := c.zraft(ctx, "REMOVE", c.resolve(ctx, member))
	if err == nil {
		say("Removed %s. Stop that node; it rejoins if it is started again.", addr)
	}
	return err
}

// Transfer moves leadership.
func (c *Client) Transfer(ctx context.Context, to string) error {
	leader, err := c.zraft(ctx, "TRANSFER", c.resolve(ctx, to))
	if err == nil {
		say("%s leads.", leader)
	}
	return err
}

// Snapshot has the node take a snapshot.
func (c *Client) Snapshot(ctx context.Context) error {
	bar := progress("Taking a snapshot", -1, false)
	s, err := query[cluster.Status](ctx, c, "SNAPSHOT")
	if _ = bar.Finish(); err == nil {
		say("%s has a snapshot of %s at index %d.", s.Addr, humanize.IBytes(uint64(s.SnapshotBytes)), s.SnapshotIndex)
	}
	return err
}

// RecoveryWarning says what recovering from one survivor costs.
const RecoveryWarning = "Writes that only the lost nodes held are lost, even if they were acknowledged, " +
	"and writes that were answered UNCERTAIN may appear."

// ReportRecovery says what a survivor has kept, and what to do next.
func ReportRecovery(r cluster.Recovery) {
	say("This node is now a cluster of one, with the log of cluster %s up to entry %d.\n%s", r.Cluster, r.LastIndex, RecoveryWarning)
	say("Start the other nodes with empty data directories, and they will join it.")
}

// ReportSkipped says which commands are lost with an entry.
func ReportSkipped(s cluster.Skipped) {
	const mostCommands, mostWords, mostRunes = 100, 8, 64
	say("Entry %d is skipped. These commands are lost, and later ones run as if they had never been sent:", s.Index)
	if s.Ops == nil {
		say("  a large request, whose start is no longer in the log")
	}
	count := 0
	for op := range fsm.Ops(s.Ops) {
		if count++; count > mostCommands {
			continue
		}
		line := fmt.Appendf(nil, "  database %d:", op.DB)
		for _, word := range op.Args[:min(len(op.Args), mostWords)] {
			line = fmt.Appendf(line, " %.*q", mostRunes, word)
		}
		if len(op.Args) > mostWords {
			line = fmt.Appendf(line, " and %s", counted(len(op.Args)-mostWords, "more argument"))
		}
		say("%s", line)
	}
	if count > mostCommands {
		say("  and %d more", count-mostCommands)
	}
	say("%s keeps the entry, for a bug report.\n", s.File)
}

// Recover has a running survivor carry on alone, if confirm agrees.
func (c *Client) Recover(ctx context.Context, confirm func() error) error {
	plan, err := query[cluster.Recovery](ctx, c, "RECOVER")
	if err == nil {
		err = confirm()
	}
	if err == nil {
		plan, err = query[cluster.Recovery](ctx, c, "RECOVER", "NOW")
	}
	if err != nil {
		return err
	}
	bar := progress("Waiting for the node to start again", -1, false)
	for deadline := time.Now().Add(replyTimeout); ; time.Sleep(100 * time.Millisecond) {
		info := c.pool.Info(ctx, "raft").Val()
		if strings.Contains(info, "raft_ready:1") && !strings.Contains(info, plan.Cluster) {
			break
		}
		if ctx.Err() != nil || time.Now().After(deadline) {
			return errors.New("the node has not come back; see its log")
		}
	}
	_ = bar.Finish()
	ReportRecovery(plan)
	return nil
}
