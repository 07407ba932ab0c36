package member

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"slices"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/call"
	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/peer/peertest"
	"github.com/zraft/zraft/cluster/internal/status"
	"github.com/zraft/zraft/cluster/internal/view"
	"github.com/zraft/zraft/fsm"
)

// A testGroup is the Raft and the Network of node a, which leads. Each change commits at once.
type testGroup struct {
	*Group
	servers    []raft.Server
	running    map[string]*status.Status // by address
	redirects  map[peer.Target]string
	roster     []string
	handedOver bool
}

// newGroup takes members such as "a b:down c:stopping d:nonvoter". Each is at the address of its name.
func newGroup(t *testing.T, members string) *testGroup {
	g := &testGroup{running: map[string]*status.Status{}, redirects: map[peer.Target]string{}}
	for member := range strings.FieldsSeq(members) {
		name, state, _ := strings.Cut(member, ":")
		g.run(name, name)
		suffrage := raft.Voter
		switch state {
		case "nonvoter":
			suffrage = raft.Nonvoter
		case "down":
			delete(g.running, name)
		case "loading":
			g.running[name].Ready = false
		default:
			g.running[name].Intent = status.Intent(state)
		}
		g.servers = append(g.servers, raft.Server{Suffrage: suffrage, ID: raft.ServerID(name), Address: raft.ServerAddress(name)})
	}
	views := view.New(t.Context(), "a")
	views.Set(peertest.Node("a"), 1)
	g.Group = NewGroup(Config{
		Self: peertest.Node("a"), Raft: g, Net: g, Leader: call.Leader{Views: views, Timeout: time.Second}, Log: slog.New(slog.DiscardHandler),
		Serving: func() bool { return views.Get().Leading }, Level: func() fsm.Level { return 2 }, Poll: g.poll,
		Roster: func() []string { return g.roster }, Sharded: func() bool { return false },
		HandOver: func(context.Context, []peer.Target) error {
			g.handedOver = true
			views.Set(peertest.Node("b"), 2)
			return nil
		},
	})
	return g
}

func (g *testGroup) run(id, addr string) { g.running[addr] = &status.Status{ID: id, Ready: true} }

func (g *testGroup) poll(context.Context) (members []status.Member) {
	for _, s := range g.servers {
		members = append(members, status.Member{ID: string(s.ID), Voter: s.Suffrage == raft.Voter, Status: g.running[string(s.Address)]})
	}
	return members
}

func (g *testGroup) Probe(_ context.Context, addr string) (peer.Profile, error) {
	if s := g.running[addr]; s != nil {
		return peer.Profile{Target: peer.Target{ID: raft.ServerID(s.ID), Addr: addr}}, nil
	}
	return peer.Profile{}, syscall.ECONNREFUSED
}

func (g *testGroup) AddrOf(node peer.Target) string        { return cmp.Or(g.redirects[node], node.Addr) }
func (g *testGroup) Redirect(old peer.Target, addr string) { g.redirects[old] = addr }
func (g *testGroup) Members() []raft.Server                { return slices.Clone(g.servers) }

func (g *testGroup) Voters() (voters []peer.Target) {
	for _, s := range g.servers {
		if s.Suffrage == raft.Voter {
			voters = append(voters, peer.TargetOf(s))
		}
	}
	return voters
}

type committed struct{}

func (committed) Error() error  { return nil }
func (committed) Index() uint64 { return 0 }

func (g *testGroup) server(id raft.ServerID) *raft.Server {
	if i := slices.IndexFunc(g.servers, func(s raft.Server) bool { return s.ID == id }); i >= 0 {
		return &g.servers[i]
	}
	g.servers = append(g.servers, raft.Server{Suffrage: raft.Nonvoter, ID: id})
	return g.server(id)
}

func (g *testGroup) AddVoter(id raft.ServerID, addr raft.ServerAddress, _ uint64, _ time.Duration) raft.IndexFuture {
	*g.server(id) = raft.Server{Suffrage: raft.Voter, ID: id, Address: addr}
	return committed{}
}

func (g *testGroup) AddNonvoter(id raft.ServerID, addr raft.ServerAddress, _ uint64, _ time.Duration) raft.IndexFuture {
	g.server(id).Address = addr
	return committed{}
}

func (g *testGroup) DemoteVoter(id raft.ServerID, _ uint64, _ time.Duration) raft.IndexFuture {
	g.server(id).Suffrage = raft.Nonvoter
	return committed{}
}

func (g *testGroup) RemoveServer(id raft.ServerID, _ uint64, _ time.Duration) raft.IndexFuture {
	g.servers = slices.DeleteFunc(g.servers, func(s raft.Server) bool { return s.ID == id })
	return committed{}
}

// expect checks the configuration. A member that is not at the address of its name reads "name@address".
func (g *testGroup) expect(t *testing.T, want string) {
	t.Helper()
	var members []string
	for _, s := range g.servers {
		member := strings.TrimSuffix(string(s.ID)+"@"+string(s.Address), "@"+string(s.ID))
		if s.Suffrage != raft.Voter {
			member += ":nonvoter"
		}
		members = append(members, member)
	}
	if got := strings.Join(members, " "); got != want {
		t.Errorf("the members are %q, want %q", got, want)
	}
}

func (g *testGroup) join(t *testing.T, r JoinRequest) error {
	r.MaxLevel = cmp.Or(r.MaxLevel, fsm.MaxLevel)
	_, err := g.ServeJoin(t.Context(), &r)
	return err
}

// expectError checks that an error has some words, or that there is none if they are empty.
func expectError(t *testing.T, err error, want string) {
	t.Helper()
	if (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
		t.Errorf("got the error %v, want %q", err, want)
	}
}

func TestAWipedNodeReplacesItsOldSelfAndVotesOnlyOnceItHasCaughtUp(t *testing.T) {
	g := newGroup(t, "a b c")
	g.run("new", "c")
	for _, step := range []struct {
		caughtUp bool
		want     string
	}{
		{true, "a b new@c:nonvoter"}, // whatever it says at first
		{false, "a b new@c:nonvoter"},
		{true, "a b new@c"},
		{true, "a b new@c"},
	} {
		expectError(t, g.join(t, JoinRequest{Target: peer.Target{ID: "new", Addr: "c"}, CaughtUp: step.caughtUp}), "")
		g.expect(t, step.want)
	}
}

func TestARefusedJoinChangesNothing(t *testing.T) {
	for want, r := range map[string]JoinRequest{
		"has only level 1":   {Target: peertest.Node("d"), MaxLevel: 1},
		"was removed":        {Target: peertest.Node("d"), WasMember: true},
		"--members-file":     {Target: peertest.Node("unlisted")},
		"cannot reach":       {Target: peer.Target{ID: "d", Addr: "c"}},
		"finds node b there": {Target: peer.Target{ID: "d", Addr: "b"}},
		"not a majority":     {Target: peertest.Node("b"), NonVoter: true},
	} {
		g := newGroup(t, "a b c:down")
		g.roster = []string{"a", "b", "c", "d"}
		g.run("d", "d")
		g.run("unlisted", "unlisted")
		expectError(t, g.join(t, r), want)
		g.expect(t, "a b c")
	}
}

func TestVotersThatSwapAddressesKeepTheirVotes(t *testing.T) {
	g := newGroup(t, "a b c")
	g.server("b").Address, g.server("c").Address = "x", "y"
	g.run("b", "y")
	g.run("c", "x")
	g.Redirect(peer.Target{ID: "c", Addr: "y"}, "x")
	expectError(t, g.join(t, JoinRequest{Target: peer.Target{ID: "b", Addr: "y"}}), "")
	if addr := g.AddrOf(peer.TargetOf(*g.server("c"))); addr != "x" {
		t.Errorf("until it says where it is, c is dialled at %s", addr)
	}
	expectError(t, g.join(t, JoinRequest{Target: peer.Target{ID: "c", Addr: "x"}}), "")
	g.expect(t, "a b@y c@x")
}

func TestAVoterIsRemovedOnlyIfAMajorityRemainsReachable(t *testing.T) {
	for _, c := range []struct{ members, remove, err, want string }{
		{"a b c", "c", "", "a b"},
		{"a b c:down", "c", "", "a b"},
		{"a b c d e:down", "d", "", "a b c e"},
		{"a b:down c:down d:nonvoter", "d", "", "a b c"},
		{"a b:down c", "c", "only 1 of 2", "a b c"},
		{"a b:stopping c", "c", "only 1 of 2", "a b c"},
		{"a b:down c d:nonvoter", "c", "only 1 of 2", "a b c d:nonvoter"},
		{"a b:nonvoter", "a", "the only voter", "a b:nonvoter"},
		{"a b c", "x", noSuchMember, "a b c"},
	} {
		t.Run(c.members+" without "+c.remove, func(t *testing.T) {
			g := newGroup(t, c.members)
			_, err := g.Remove(t.Context(), c.remove)
			expectError(t, err, c.err)
			g.expect(t, c.want)
		})
	}
}

func TestALeaderHandsOverAndLeavesItsOwnRemovalToTheNext(t *testing.T) {
	g := newGroup(t, "a b c")
	for _, name := range []string{"a", "c"} {
		if _, err := g.ServeRemove(t.Context(), &name); !errors.Is(err, call.ErrNotLeader) || !g.handedOver {
			t.Errorf("removing %s: got %v, handed over: %t", name, err, g.handedOver)
		}
	}
	g.expect(t, "a b c")
}

func TestOnlyAVoterIsGivenLeadership(t *testing.T) {
	g := newGroup(t, "a b c:nonvoter")
	_, err := g.Transfer(t.Context(), "c")
	expectError(t, err, "has no vote")
	for _, to := range []string{"a", "b"} {
		if leader, err := g.Transfer(t.Context(), to); leader != to || err != nil {
			t.Errorf("after a transfer to %s, %s leads: %v", to, leader, err)
		}
	}
}

func TestSilenceAloneNeverRemovesAMember(t *testing.T) {
	for roster, want := range map[string]string{
		"":          "a b c d e exempt",
		"a b c d e": "a b c d e exempt",
		"a b c":     "a b c d exempt", // d is off the roster too, but still runs
	} {
		synctest.Test(t, func(t *testing.T) {
			g := newGroup(t, "a b c d e:down exempt:down")
			g.roster = strings.Fields(roster)
			ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
			defer cancel()
			g.Prune(ctx, func(addr string) bool { return addr == "exempt" })
			g.expect(t, want)
		})
	}
}

func TestASplitAddsAndRemovesOnlyNonvoters(t *testing.T) {
	g := newGroup(t, "a b c:nonvoter")
	g.run("d", "d")
	for _, want := range []bool{true, false} {
		if added, err := g.Group.AddNonvoter(t.Context(), peertest.Node("d")); added != want || err != nil {
			t.Errorf("added: %t, %v; want %t", added, err, want)
		}
	}
	g.expect(t, "a b c:nonvoter d:nonvoter")
	expectError(t, g.RemoveNonvoters(t.Context(), []string{"b", "d"}), "")
	g.expect(t, "a b c:nonvoter")
}
