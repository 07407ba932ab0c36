package operate

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/fsm"
)

func printTable(rows [][]string) error {
	w := tabwriter.NewWriter(os.Stdout, 0, 0, 3, ' ', 0)
	for _, row := range rows {
		_, _ = fmt.Fprintln(w, strings.Join(row, "\t")) // Flush reports a failure
	}
	return w.Flush()
}

// Status prints the members. It fails if there is no leader.
func (c *Client) Status(ctx context.Context, asJSON bool) error {
	o, err := query[cluster.Overview](ctx, c, "STATUS")
	if err != nil {
		return err
	}
	if asJSON {
		out := json.NewEncoder(os.Stdout)
		out.SetIndent("", "  ")
		err = out.Encode(o)
	} else if len(o.Members) > 0 {
		say("Cluster %s, term %d\n", o.Cluster, o.Term)
		rows := [][]string{{"ID", "RAFT ADDRESS", "ROLE", "STATE", "LAG", "VERSION", "LEVEL"}}
		for _, m := range o.Members {
			rows = append(rows, describe(m))
		}
		err = printTable(rows)
		for _, m := range o.Members {
			if m.Status != nil {
				m.Error = m.Status.Problem
			}
			if m.Error != "" {
				say("%s: %s", m.Addr, m.Error)
			}
		}
	}
	switch {
	case o.Problem != "" && (len(o.Members) == 0 || o.Leader == ""):
		return errors.New("this node is not ready: " + o.Problem)
	case len(o.Members) == 0:
		return errors.New("this node is loading its data, or has yet to found or join a cluster")
	case o.Leader == "":
		return errors.New("this node knows no leader; one needs most of the voters to be running and reachable")
	}
	return err
}

func describe(m cluster.Member) []string {
	role, state, lag, version, level := "voter", "unreachable", "-", "-", "-"
	if s := m.Status; s != nil && m.Lag != nil {
		if role, state, lag, version, level = s.Role, "not ready", fmt.Sprint(*m.Lag), s.Version, describeLevel(s); s.Ready {
			state = "ready"
		}
	}
	if !m.Voter {
		role = "non-voter"
	}
	return []string{m.ID, m.Addr, role, state, lag, version, level}
}

// describeLevel gives the level in force, and that of the release if it is higher.
func describeLevel(s *cluster.Status) string {
	switch level := max(s.Level, fsm.FirstLevel); {
	case s.MaxLevel <= level:
		return fmt.Sprint(level)
	case s.HoldsLevel:
		return fmt.Sprintf("%d of %d, held", level, s.MaxLevel)
	default:
		return fmt.Sprintf("%d of %d", level, s.MaxLevel)
	}
}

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

// Verify compares the replicas. It fails unless all answer and agree.
func (c *Client) Verify(ctx context.Context) error {
	bar := progress("Hashing the replicas", -1, false)
	v, err := query[cluster.Verification](ctx, c, "VERIFY")
	if _ = bar.Finish(); err != nil {
		return err
	}
	rows, digests := [][]string{{"ID", "RAFT ADDRESS", "DIGEST"}}, map[string]int{}
	for _, r := range v.Replicas {
		rows = append(rows, []string{r.ID, r.Addr, r.Digest + r.Error})
		digests[r.Digest]++
	}
	silent := digests[""]
	delete(digests, "")
	switch err := printTable(rows); {
	case err != nil:
		return err
	case len(digests) > 1:
		return fmt.Errorf("the replicas differ at index %d; back up each of them before you replace any, as the odd one may be right", v.Index)
	case silent > 0:
		return fmt.Errorf("%d of %d replicas could not be checked", silent, len(v.Replicas))
	}
	if len(v.Replicas) == 1 {
		say("\nThere is one replica, with nothing to disagree with at index %d.", v.Index)
	} else {
		say("\nAll %d replicas agree at index %d.", len(v.Replicas), v.Index)
	}
	return nil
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
