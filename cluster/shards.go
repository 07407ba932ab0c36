package cluster

import (
	"cmp"
	"context"
	"io"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/zraft/zraft/cluster/internal/remote"
	"github.com/zraft/zraft/cluster/internal/shardmap"
	"github.com/zraft/zraft/cluster/internal/wait"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/internal/slot"
)

// A Group is the Raft group of one shard, as this node reaches it. A Node is its own.
type Group interface {
	Write(Request) *Future
	Read(Request) ([]resp.Reply, error)
	// ReadStale is Read, unless the group is this node's.
	ReadStale(Request) ([]resp.Reply, error)
	// Backup returns the group's slots and a backup of them, as of a moment during the call.
	Backup(context.Context) (fsm.Slots, io.ReadCloser, error)
}

// A Shard is some slots and the group that has them.
type Shard struct {
	Group
	Slots fsm.Slots
}

// Level returns the level that the shard is known to have reached, or zero if it has yet to be heard from.
func (s Shard) Level() fsm.Level {
	if g, ok := s.Group.(interface{ Level() fsm.Level }); ok {
		return g.Level()
	}
	return 0
}

// A Map is the shards that a node knows of, in the order of their slots. It never changes.
// It may lack some, and then a group refuses slots that the map says it has.
type Map struct {
	Shards   []Shard
	outdated chan struct{}
}

// Owner returns the position of the shard that has a slot.
func (m *Map) Owner(slot int) int {
	i, _ := slices.BinarySearchFunc(m.Shards, slot+1, func(s Shard, slot int) int { return cmp.Compare(s.Slots.First, slot) })
	return max(i-1, 0)
}

// Map returns the latest.
func (n *Node) Map() *Map { return n.shards.current.Load() }

// AwaitMap waits for a map of more shards, for as long as a request would, and reports whether there is one.
func (n *Node) AwaitMap(old *Map) bool {
	select {
	case <-old.outdated:
		return true
	case <-time.After(n.cfg.RequestTimeout):
	case <-n.ctx.Done():
	}
	return false
}

// ownGroup is the Group of the node's own shard.
type ownGroup interface {
	Group
	Sync(context.Context) (uint64, error)
}

// A shardTable keeps the Map in step with the node's place, and has a remote.Shard for each other
// shard. The Map has only the node's own shard until the node runs, and while it may serve nothing.
type shardTable struct {
	ctx     context.Context
	own     ownGroup
	place   *shardmap.Keeper
	changed wait.Flag
	cfg     remote.Config
	current atomic.Pointer[Map]

	mu      sync.Mutex
	remotes map[int]*remote.Shard // by their first slots; they outlast any Map
	opened  bool
}

func newShardTable(ctx context.Context, own ownGroup, place *shardmap.Keeper, changed wait.Flag, cfg remote.Config) *shardTable {
	t := &shardTable{ctx: ctx, own: own, place: place, changed: changed, cfg: cfg, remotes: map[int]*remote.Shard{}}
	t.cfg.AwaitParent = t.awaitParent
	t.current.Store(&Map{[]Shard{{own, slot.All}}, make(chan struct{})})
	return t
}

// open lets the node call other shards.
func (t *shardTable) open() {
	t.mu.Lock()
	t.opened = true
	t.mu.Unlock()
	t.update()
}

// update makes the Map agree with the place.
func (t *shardTable) update() {
	defer t.changed.Raise()
	t.mu.Lock()
	defer t.mu.Unlock()
	p, old := t.place.Place(), t.current.Load()
	if !t.opened || p.AwaitingSplit || t.place.Candidate() || len(p.Shards) < 2 {
		p = shardmap.Place{Shards: shardmap.Shards{{}}} // one shard, with all the slots
	}
	if len(p.Shards) == len(old.Shards) {
		return
	}
	m := &Map{outdated: make(chan struct{})}
	for _, s := range p.Shards {
		var group Group = t.own
		if s.First != p.First {
			if t.remotes[s.First] == nil {
				t.remotes[s.First] = remote.New(t.ctx, t.cfg, s)
				defer t.remotes[s.First].Start() // once the Map has its parent
			}
			group = t.remotes[s.First]
		}
		m.Shards = append(m.Shards, Shard{group, p.Shards.Slots(s.First)})
	}
	t.current.Store(m)
	close(old.outdated)
}

// heard passes on what another node has said of a shard.
func (t *shardTable) heard(shard, before shardmap.Shard, fromItsLeader bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if r := t.remotes[shard.First]; r != nil {
		r.Heard(shard, before, fromItsLeader)
	}
}

// others returns the other shards in the Map, each after its parent.
func (t *shardTable) others() (others []*remote.Shard) {
	for _, s := range t.current.Load().Shards {
		if r, ok := s.Group.(*remote.Shard); ok {
			others = append(others, r)
		}
	}
	return others
}

// other returns the one of them that begins at a slot, or nil.
func (t *shardTable) other(first int) *remote.Shard {
	m := t.current.Load()
	if r, ok := m.Shards[m.Owner(first)].Group.(*remote.Shard); ok && r.First == first {
		return r
	}
	return nil
}

// otherAddrs returns where they may be.
func (t *shardTable) otherAddrs() (addrs []string) {
	for _, r := range t.others() {
		addrs = append(addrs, r.Addrs()...)
	}
	return addrs
}

// serves reports whether the other shard that begins at a slot has a leader which takes requests.
func (t *shardTable) serves(first int) bool {
	r := t.other(first)
	return r != nil && r.Leader().Known()
}

// awaitParent returns once this node has passed on the events from before a shard split off, and
// reports whether it could.
func (t *shardTable) awaitParent(r *remote.Shard) bool {
	s := r.InMap()
	if s.Parent == t.place.Place().First {
		_, err := t.own.Sync(t.ctx)
		return err == nil
	}
	parent := t.other(s.Parent)
	if parent == nil || parent == r || parent.Events.CatchUp(s.Since) {
		return true
	}
	parent.Events.Skip(s.Since) // when it is back, they would come after later messages of the same slots
	return false
}
