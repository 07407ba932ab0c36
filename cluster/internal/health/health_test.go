package health

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/zraft/zraft/cluster/internal/call"
	"github.com/zraft/zraft/cluster/internal/leader"
	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/peer/peertest"
	"github.com/zraft/zraft/cluster/internal/status"
	"github.com/zraft/zraft/cluster/internal/view"
	"github.com/zraft/zraft/cluster/internal/wait"
	"github.com/zraft/zraft/fsm"
)

const (
	requestTimeout = 5 * time.Second
	never          = 24 * time.Hour
)

// A node is the Replica and the Membership of voter a. From the start it applies entry 2, and so does voter b.
type node struct {
	*Monitor
	state            *fsm.State
	began            time.Time
	takes, otherTook time.Duration
	joins            []bool // whether it said that it had caught up
	handedTo         []peer.Target
}

func newNode(t *testing.T, leaderName string, takes, otherTook time.Duration) *node {
	n, log := &node{state: fsm.New(), began: time.Now(), takes: takes, otherTook: otherTook}, slog.New(slog.DiscardHandler)
	n.Monitor = &Monitor{
		Self: "a", Replica: slowReplica{n}, Membership: n, Views: view.New(t.Context(), "a"), Problem: &Problem{Log: log}, Log: log,
		Connectivity: newConnectivity(), ElectionTimeout: time.Second, CallTimeout: 4 * time.Second,
		Obstacle: func(*view.View) error { return nil }, CommitIndex: func() uint64 { return 2 },
		ReadIndex: func(context.Context, *view.View) (leader.ReadIndex, error) { return leader.ReadIndex{Index: 2}, nil },
		Poll: func(context.Context) []status.Member {
			return []status.Member{
				{ID: "b", Addr: "b", Voter: true, Status: &status.Status{Term: 1, AppliedIndex: n.applied(n.otherTook)}},
				{ID: "nonvoter", Status: &status.Status{Term: 1, AppliedIndex: 2}},
				{ID: "down", Voter: true},
			}
		},
		HandOver: func(_ context.Context, to []peer.Target) error {
			n.handedTo = to
			return nil
		},
	}
	n.Views.Set(peertest.Node(leaderName), 1)
	return n
}

func newConnectivity() *Connectivity {
	return NewConnectivity(func(arrived time.Time) time.Duration { return requestTimeout - time.Since(arrived) })
}

func (n *node) applied(takes time.Duration) uint64 {
	if time.Since(n.began) < takes {
		return 1
	}
	return 2
}

func (n *node) IsMember() bool { return true }

func (n *node) Join(_ *view.View, caughtUp bool) (bool, error) {
	n.joins = append(n.joins, caughtUp)
	return caughtUp, nil
}

// check runs the monitor until it has made one check.
func (n *node) check(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	m, obstacle := n.Monitor, n.Obstacle
	m.Obstacle = func(v *view.View) error {
		cancel()
		return obstacle(v)
	}
	m.Run(ctx)
}

type slowReplica struct{ *node }

func (r slowReplica) State() *fsm.State   { return r.state }
func (r slowReplica) Applied() uint64     { return r.applied(r.takes) }
func (r slowReplica) LastBusy() time.Time { return time.Now() }

func (r slowReplica) Applying() time.Duration {
	if r.Applied() == 2 {
		return 0
	}
	return time.Since(r.began) + 1
}

func (r slowReplica) Await(ctx context.Context, index uint64, within time.Duration) bool {
	if r.Applied() < index {
		wait.Sleep(ctx, within)
	}
	return r.Applied() >= index
}

func TestOnlyANodeThatOtherVotersHaveLeftBehindIsStuck(t *testing.T) {
	b := []peer.Target{peertest.Node("b")}
	for name, c := range map[string]struct {
		leader           string
		takes, otherTook time.Duration
		keepsUp          bool
		handsTo          []peer.Target
	}{
		"all voters take minutes":      {"a", 3 * time.Minute, 3 * time.Minute, true, nil},
		"it takes twice as long":       {"a", 2 * time.Minute, time.Minute, true, nil},
		"a follower takes much longer": {"b", 3 * time.Minute, time.Minute, false, nil},
		"the leader takes much longer": {"a", 3 * time.Minute, time.Minute, false, b},
		"no voter ever finishes":       {"a", never, never, false, nil},
	} {
		synctest.Test(t, func(t *testing.T) {
			n := newNode(t, c.leader, c.takes, c.otherTook)
			n.check(t)
			if n.CaughtUp() != c.keepsUp || !slices.Equal(n.joins, []bool{c.keepsUp}) || !slices.Equal(n.handedTo, c.handsTo) {
				t.Errorf("%s: caught up: %t, told the leader %v, handed over to %v", name, n.CaughtUp(), n.joins, n.handedTo)
			}
			if requestsWait := !n.LastBusy().IsZero(); requestsWait != c.keepsUp {
				t.Errorf("%s: requests go on waiting: %t", name, requestsWait)
			}
			if took := time.Since(n.began); took > wait.MaxBusy+time.Second {
				t.Errorf("%s: the check took %v", name, took)
			}
		})
	}
}

func TestANewLeaderThatIsTooStuckToBeginItsTermHandsOver(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := newNode(t, "a", never, 0)
		n.ReadIndex = func(context.Context, *view.View) (leader.ReadIndex, error) {
			return leader.ReadIndex{}, call.ErrNotLeader
		}
		if n.check(t); n.CaughtUp() || len(n.handedTo) != 1 {
			t.Errorf("caught up: %t, handed over to %v", n.CaughtUp(), n.handedTo)
		}
	})
}

func TestASlowEntryExtendsNoDeadlineOnceTheLeaderIsLost(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := newNode(t, "b", never, never)
		time.Sleep(time.Second)
		lost := n.Views.Set(peer.Target{}, 2).Began
		time.Sleep(time.Minute)
		if busy := n.LastBusy(); !busy.Equal(lost) {
			t.Errorf("deadlines count from %v after the leader was lost", busy.Sub(lost))
		}
	})
}

func TestANodeWhoseGroupMayNotServeSaysWhyAndDoesNotJoin(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := newNode(t, "b", 0, 0)
		n.check(t)
		n.Obstacle = func(*view.View) error { return errors.New("it is a candidate") }
		n.check(t)
		if n.CaughtUp() || !n.EverCaughtUp() || len(n.joins) != 1 || n.Problem.String() != "it is a candidate" {
			t.Errorf("caught up: %t, ever: %t, joins: %v, problem: %q", n.CaughtUp(), n.EverCaughtUp(), n.joins, n.Problem)
		}
		if time.Sleep(requestTimeout); !isLost(n.Connectivity) {
			t.Error("its subscribers are not told")
		}
	})
}

func isLost(c *Connectivity) bool {
	synctest.Wait()
	select {
	case <-c.Lost():
		return true
	default:
		return false
	}
}

func TestConnectivityIsLostOnlyAfterAnUnbrokenRequestTimeout(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newConnectivity()
		for i, step := range []struct {
			inTouch bool
			lasts   time.Duration
			lost    bool
		}{
			{false, requestTimeout - 1, false},
			{true, 0, false},
			{false, requestTimeout - 1, false},
			{false, 1, true},
			{true, time.Hour, false},
			{false, requestTimeout, true},
		} {
			c.Note(step.inTouch)
			if time.Sleep(step.lasts); isLost(c) != step.lost {
				t.Errorf("after step %d, lost: %t", i, !step.lost)
			}
		}
	})
}

func TestAProblemIsLoggedOnlyIfItLastsAndThenSeldom(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log bytes.Buffer
		p := &Problem{Log: slog.New(slog.NewTextHandler(&log, nil))}
		for _, c := range []struct {
			lasts time.Duration
			lines int
		}{{problemGrace, 0}, {problemGrace, 0}, {2 * problemLogInterval, 2}} {
			for began := time.Now(); time.Since(began) < c.lasts; time.Sleep(wait.Poll) {
				p.Note(errors.Join(errors.New("no leader"), errors.New("b is down")))
			}
			if lines := strings.Count(log.String(), "\n"); lines != c.lines || p.String() != "no leader; b is down" {
				t.Errorf("after %v, the problem is %q, with %d lines in the log", c.lasts, p, lines)
			}
			if p.Note(nil); p.String() != "" {
				t.Errorf("the problem %q remains", p)
			}
		}
	})
}
