package operate

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/dustin/go-humanize"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/placement"
)

func printTable(rows [][]string) error {
	w := tabwriter.NewWriter(os.Stdout, 0, 0, 3, ' ', 0)
	for _, row := range rows {
		_, _ = fmt.Fprintln(w, strings.Join(row, "\t")) // Flush reports a failure
	}
	return w.Flush()
}

// Status prints the members of every shard. It fails if any has no leader, or if it is in doubt
// which group has some slots.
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
		err = printOverview(o)
	}
	switch down := slices.IndexFunc(o.Shards, func(s cluster.Overview) bool { return s.Leader == "" }); {
	case o.Dispute != "":
		return errors.New("it is in doubt which group has some slots: " + o.Dispute)
	case o.Problem != "" && (len(o.Members) == 0 || o.Leader == ""):
		return errors.New("this node is not ready: " + o.Problem)
	case len(o.Members) == 0:
		return errors.New("this node is loading its data, or has yet to found or join a cluster")
	case o.Leader == "":
		return errors.New("this node knows no leader; one needs most of the voters to be running and reachable")
	case down >= 0:
		return fmt.Errorf("the shard with the slots %s has no leader, so its keys are out of reach", o.Shards[down].Slots)
	}
	return err
}

func printOverview(o cluster.Overview) (err error) {
	if len(o.Shards) == 0 {
		say("Cluster %s, term %d\n", o.Cluster, o.Term)
		err = printMembers(o.Members)
	}
	for i, s := range o.Shards {
		if i > 0 {
			say("")
		}
		if s.Node == "" {
			say("Slots %s: %s\n", s.Slots, s.Problem)
		} else {
			say("Slots %s: %s, %s, cluster %s, term %d%s\n", s.Slots, counted(s.Keys, "key"), humanize.IBytes(uint64(s.DataBytes)), s.Cluster, s.Term, describeGeneration(s))
		}
		err = cmp.Or(err, printMembers(s.Members))
	}
	crossing, verdict := 0, "would get CROSSSLOT with several shards"
	if len(o.Shards) > 0 {
		o.Members, verdict = nil, "got CROSSSLOT"
	} else if levelOf(o) >= placement.Level {
		verdict = "needed a database to be kept together; see zraft together"
	}
	for _, s := range append(o.Shards, o) {
		for _, m := range s.Members {
			if m.Status != nil {
				crossing += int(m.Status.CrossSlot)
			}
		}
	}
	if crossing > 0 {
		say("\nSince the nodes started, %s %s.", counted(crossing, "command"), verdict)
	}
	return err
}

// describeGeneration names that of a shard which has been recovered or founded anew.
func describeGeneration(shard cluster.Overview) string {
	for _, m := range shard.Members {
		if m.ID == shard.Node && m.Status != nil && m.Status.Generation > 1 {
			return fmt.Sprint(", generation ", m.Status.Generation)
		}
	}
	return ""
}

func printMembers(members []cluster.Member) error {
	rows := [][]string{{"ID", "RAFT ADDRESS", "ROLE", "STATE", "LAG", "VERSION", "LEVEL"}}
	for _, m := range members {
		rows = append(rows, describe(m))
	}
	err := printTable(rows)
	for _, m := range members {
		if m.Status != nil {
			m.Error = m.Status.Problem
		}
		if m.Error != "" {
			say("%s: %s", m.Addr, m.Error)
		}
		if m.Status != nil && m.Status.SplitWait != "" {
			say("A split is waiting, because %s", m.Status.SplitWait)
		}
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
	if m.Status != nil && m.Status.Heir {
		role = "new shard"
	}
	return []string{cmp.Or(m.ID, "-"), m.Addr, role, state, lag, version, level}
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

// Verify compares the replicas of every shard. It fails unless all answer and agree.
func (c *Client) Verify(ctx context.Context) error {
	bar := progress("Hashing the replicas", -1, false)
	v, err := query[cluster.Verification](ctx, c, "VERIFY")
	if _ = bar.Finish(); err != nil {
		return err
	} else if len(v.Shards) == 0 {
		return judge(v)
	}
	var errs []error
	for i, shard := range v.Shards {
		if i > 0 {
			say("")
		}
		say("Slots %s\n", shard.Slots)
		if err := judge(shard); err != nil {
			errs = append(errs, fmt.Errorf("slots %s: %w", shard.Slots, err))
		}
	}
	return errors.Join(errs...)
}

func judge(v cluster.Verification) error {
	if v.Error != "" {
		return errors.New(v.Error)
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
