package operate

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/fsm"
)

// RecoveryWarning says what recovering from one survivor costs.
const RecoveryWarning = "Writes that only the lost nodes held are lost, even if they were acknowledged, " +
	"and writes that were answered UNCERTAIN may appear."

// ReportRecovery says what a survivor has kept, and what to do next.
func ReportRecovery(r cluster.Recovery, serving bool) {
	say("This node is now a cluster of one, with the log of cluster %s up to entry %d.\n%s", r.Cluster, r.LastIndex, RecoveryWarning)
	if !serving {
		say("Start it. It serves once it has found that its old group has no leader, and any other shards have agreed.")
	}
	say("Start the other nodes with empty data directories, and they will join it.")
}

// ReportDetached says what a detached copy holds, and how to read it.
func ReportDetached(r cluster.Recovery) {
	say("This directory is now a cluster of its own, with the keys that cluster %s had at entry %d.", r.Cluster, r.LastIndex)
	if r.OpenSplit != 0 {
		say("Entry %d gives some keys to a new shard, and the copy will lack them. To keep them too, run this command again "+
			"with --skip-entry %[1]d before you start it.", r.OpenSplit)
	}
	say("Start it at an address of its own, without --peers and --shard-of. It never contacts its old cluster.")
}

// ReportSkipped says which commands are lost with an entry.
func ReportSkipped(s cluster.Skipped) {
	const mostCommands, mostWords, mostRunes = 100, 8, 64
	if s.Split {
		say("Entry %d, a split, is skipped. %s keeps it.\n", s.Index, s.File)
		return
	}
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

// Recover has a running survivor carry on alone, if confirm agrees, and waits until it
// serves. For a node that already waits to take over its shard, it only waits.
func (c *Client) Recover(ctx context.Context, riskSplitBrain bool, confirm func() error) error {
	before, err := c.ownStatus(ctx)
	if err != nil {
		return err
	} else if before.Takeover == cluster.TakeoverPending {
		if err = c.awaitTakeover(ctx, "", riskSplitBrain); err == nil {
			say("This node's group has taken over its shard.")
		}
		return err
	}
	plan, err := query[cluster.Recovery](ctx, c, "RECOVER")
	if err == nil {
		err = confirm()
	}
	if err == nil {
		plan, err = query[cluster.Recovery](ctx, c, "RECOVER", "NOW")
	}
	if err == nil {
		err = c.awaitTakeover(ctx, plan.Cluster, riskSplitBrain)
	}
	if err == nil {
		ReportRecovery(plan, true)
	}
	return err
}

// ownStatus returns that of the node which is asked, or nothing if it is no member yet.
func (c *Client) ownStatus(ctx context.Context) (cluster.Status, error) {
	o, err := query[cluster.Overview](ctx, c, "STATUS")
	for _, m := range o.Members {
		if m.ID == o.Node && m.Status != nil {
			return *m.Status, nil
		}
	}
	return cluster.Status{}, err
}

// takeoverWait is how long a node may give one reason for not taking over its shard.
const takeoverWait = 20 * time.Second

// awaitTakeover waits until the node is ready, and in another cluster than the one that it leaves.
func (c *Client) awaitTakeover(ctx context.Context, leaves string, riskSplitBrain bool) error {
	bar := progress("Waiting for the node to serve again", -1, false)
	defer func() { _ = bar.Finish() }()
	problem, since := "", time.Now()
	for began := since; ctx.Err() == nil && time.Since(began) < replyTimeout; time.Sleep(100 * time.Millisecond) {
		s, err := c.ownStatus(ctx)
		if err != nil { // as when the node starts again
			_ = c.Conn.Close()
			c = &Client{c.pool.Conn(), c.pool}
		}
		if s.Problem != problem || s.Role != "leader" && s.Takeover == "" || s.AppliedIndex < s.LastLogIndex && s.Takeover != "" { // it may be long in replaying
			problem, since = s.Problem, time.Now()
		}
		switch {
		case err != nil || s.Cluster == leaves:
		case s.Ready, s.Takeover == "" && s.Role == "leader" && time.Since(since) > 2*time.Second: // a read replica is never ready to lead
			return nil
		case s.Takeover == cluster.TakeoverRefused && time.Since(since) > time.Second: // by when it has said why
			return errors.New(problem)
		case s.Takeover == cluster.TakeoverPending && riskSplitBrain:
			_, err := c.zraft(ctx, "RECOVER", "RISKSPLITBRAIN")
			riskSplitBrain = err != nil
		case s.Takeover == cluster.TakeoverPending && time.Since(since) > takeoverWait:
			return fmt.Errorf("the node has been recovered, but does not serve yet, and keeps trying. It is %s", problem)
		}
	}
	return errors.New("the node has not come back; see its log")
}
