// Package member changes who is in a Raft group. A Group is the leader's side, and Self is each
// node's own. The package knows nothing of commands, or of how shards split.
//
//   - A node's ID is random and is lost with its data. So a wiped node is a new one, which cannot
//     cast its old self's vote. It joins without a vote, and gets one when it has caught up.
//   - The leader makes one change at a time, and takes a vote away only if a reachable majority remains.
//   - Silence alone never removes a member that has joined. It must also be off the roster, or have lost
//     its address to another node.
//   - Each step is safe to repeat, so no node needs to remember the last one.
package member

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/call"
	"github.com/zraft/zraft/cluster/internal/level"
	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/status"
	"github.com/zraft/zraft/cluster/internal/wait"
	"github.com/zraft/zraft/fsm"
)

// Raft holds and changes the group's configuration.
type Raft interface {
	// Members returns none until the node has started.
	Members() []raft.Server
	Voters() []peer.Target
	AddVoter(id raft.ServerID, addr raft.ServerAddress, prevIndex uint64, timeout time.Duration) raft.IndexFuture
	AddNonvoter(id raft.ServerID, addr raft.ServerAddress, prevIndex uint64, timeout time.Duration) raft.IndexFuture
	DemoteVoter(id raft.ServerID, prevIndex uint64, timeout time.Duration) raft.IndexFuture
	RemoveServer(id raft.ServerID, prevIndex uint64, timeout time.Duration) raft.IndexFuture
}

// Network is the way to other nodes, wherever they have moved.
type Network interface {
	Probe(ctx context.Context, addr string) (peer.Profile, error)
	AddrOf(peer.Target) string
	Redirect(old peer.Target, addr string)
}

// Config configures a Group.
type Config struct {
	Self   peer.Target
	Raft   Raft
	Net    Network
	Leader call.Leader // whose timeout also bounds each change
	Log    *slog.Logger

	Serving  func() bool // this node leads, and takes requests
	Level    func() fsm.Level
	Poll     func(context.Context) []status.Member
	HandOver func(ctx context.Context, to []peer.Target) error
	// Roster, if set, returns the addresses that may be members. An empty one allows all.
	Roster func() []string
	// Sharded reports whether there are other groups, which an operator may have meant.
	Sharded func() bool
}

// A Group is the members of this node's Raft group. Any node may ask for a change, and the leader makes it.
type Group struct {
	cfg      Config
	changing sync.Mutex
}

// NewGroup returns a Group.
func NewGroup(cfg Config) *Group { return &Group{cfg: cfg} }

// WithoutChanges calls f, and lets nobody join or leave meanwhile.
func (g *Group) WithoutChanges(f func()) {
	g.changing.Lock()
	defer g.changing.Unlock()
	f()
}

// Poll asks each member for its status.
func (g *Group) Poll(ctx context.Context) []status.Member { return g.cfg.Poll(ctx) }

func (g *Group) byID(id raft.ServerID) (raft.Server, bool) {
	members := g.cfg.Raft.Members()
	if i := slices.IndexFunc(members, func(s raft.Server) bool { return s.ID == id }); i >= 0 {
		return members[i], true
	}
	return raft.Server{}, false
}

const noSuchMember = "no member has the ID or raft address"

// byName returns the member with this ID or address.
func (g *Group) byName(name string) (raft.Server, error) {
	for _, s := range g.cfg.Raft.Members() {
		if string(s.ID) == name || string(s.Address) == name {
			return s, nil
		}
	}
	if g.cfg.Sharded() {
		return raft.Server{}, fmt.Errorf("%s %q in this shard; ask a node of its own", noSuchMember, name)
	}
	return raft.Server{}, fmt.Errorf("%s %q", noSuchMember, name)
}

// listed reports whether the roster, if there is one, has this address.
func (g *Group) listed(addr string) bool {
	if g.cfg.Roster == nil {
		return true
	}
	roster := g.cfg.Roster()
	return len(roster) == 0 || slices.Contains(roster, addr)
}

// await waits for a change of configuration.
func (g *Group) await(ctx context.Context, change raft.Future) error {
	ctx, cancel := context.WithTimeout(ctx, g.cfg.Leader.Timeout)
	defer cancel()
	switch err := wait.Future(ctx, change); {
	case errors.Is(err, raft.ErrNotLeader):
		return call.ErrNotLeader
	case err != nil:
		return fmt.Errorf("the change of members may or may not take effect: %w", err)
	}
	return nil
}

// record adds a member without a vote, or changes the address of one. A voter keeps its vote.
func (g *Group) record(ctx context.Context, node peer.Target) error {
	return g.await(ctx, g.cfg.Raft.AddNonvoter(node.ID, raft.ServerAddress(node.Addr), 0, g.cfg.Leader.Timeout))
}

func (g *Group) remove(ctx context.Context, id raft.ServerID) error {
	return g.await(ctx, g.cfg.Raft.RemoveServer(id, 0, g.cfg.Leader.Timeout))
}

// A JoinRequest asks the leader to make its record of the sender right.
type JoinRequest struct {
	peer.Target
	CaughtUp  bool      `json:"caughtUp"`
	NonVoter  bool      `json:"nonVoter"`
	WasMember bool      `json:"wasMember"` // since its process started
	MaxLevel  fsm.Level `json:"maxLevel"`  // zero from a release that knows no levels
}

// ServeJoin takes one step for a node. It adds a new one without a vote, gives a vote to one that
// has caught up, takes it from one that wants none, or records a new address.
func (g *Group) ServeJoin(ctx context.Context, r *JoinRequest) (none struct{}, err error) {
	if !g.cfg.Serving() {
		return none, call.ErrNotLeader
	}
	g.changing.Lock()
	defer g.changing.Unlock()
	current, known := g.byID(r.ID)
	votes, inPlace := known && current.Suffrage == raft.Voter, known && string(current.Address) == r.Addr
	promote := known && !votes && r.CaughtUp && !r.NonVoter
	switch release := max(r.MaxLevel, fsm.FirstLevel); {
	case release < g.cfg.Level():
		return none, level.ErrReleaseTooOld(g.cfg.Level(), release)
	case !known && r.WasMember:
		return none, errors.New("this node was removed from the cluster; start it again if it should rejoin")
	case !known && !g.listed(r.Addr):
		return none, fmt.Errorf("%s is not in the leader's --members-file", r.Addr)
	case inPlace && votes && r.NonVoter:
		if err := g.prepareToLoseVote(ctx, current); err != nil {
			return none, err
		}
		g.cfg.Log.Info("a member gives up its vote", "member", r.ID, "addr", r.Addr)
		return none, g.await(ctx, g.cfg.Raft.DemoteVoter(r.ID, 0, g.cfg.Leader.Timeout))
	case inPlace && !promote:
		return none, nil
	}

	if err := g.claimAddress(ctx, r.Target); err != nil {
		return none, err
	} else if promote {
		g.cfg.Log.Info("a member has caught up and gets a vote", "member", r.ID, "addr", r.Addr)
		return none, g.await(ctx, g.cfg.Raft.AddVoter(r.ID, raft.ServerAddress(r.Addr), 0, g.cfg.Leader.Timeout))
	}
	g.cfg.Log.Info("recording a member", "member", r.ID, "addr", r.Addr)
	return none, g.record(ctx, r.Target)
}

// claimAddress checks that a node is where it says, and removes whoever was there before.
func (g *Group) claimAddress(ctx context.Context, node peer.Target) error {
	net := g.cfg.Net
	if p, err := net.Probe(ctx, node.Addr); err != nil {
		return fmt.Errorf("the leader cannot reach this node at its advertised address: %w", err)
	} else if p.ID != node.ID {
		return fmt.Errorf("this node advertises %s, but the leader finds node %s there", node.Addr, p.ID)
	}
	before, err := g.byName(node.Addr)
	if err != nil || before.ID == node.ID {
		return nil
	}
	if p, err := net.Probe(ctx, net.AddrOf(peer.TargetOf(before))); err == nil && p.ID == before.ID {
		// Nodes have changed places. This one keeps its vote, and will say where it is.
		aside := peer.Target{ID: before.ID, Addr: string("moving-" + before.ID + ":0")}
		net.Redirect(aside, p.Addr)
		return g.record(ctx, aside)
	}
	g.cfg.Log.Info("removing a member whose address a new node has taken", "member", before.ID, "addr", before.Address)
	return g.remove(ctx, before.ID)
}

// AddNonvoter has the leader send its log to a node that has not asked to join, and reports
// whether that is new.
func (g *Group) AddNonvoter(ctx context.Context, node peer.Target) (added bool, err error) {
	g.changing.Lock()
	defer g.changing.Unlock()
	if m, ok := g.byID(node.ID); ok && peer.TargetOf(m) == node {
		return false, nil
	} else if err := g.claimAddress(ctx, node); err != nil {
		return false, err
	}
	err = g.record(ctx, node)
	return err == nil, err
}

// RemoveNonvoters has the leader remove the members without a vote at these addresses.
func (g *Group) RemoveNonvoters(ctx context.Context, addrs []string) error {
	g.changing.Lock()
	defer g.changing.Unlock()
	for _, m := range g.cfg.Raft.Members() {
		if m.Suffrage == raft.Voter || !slices.Contains(addrs, string(m.Address)) {
			continue
		} else if err := g.remove(ctx, m.ID); err != nil {
			return err
		}
	}
	return nil
}
