package cluster

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/zraft/zraft/cluster/internal/kin"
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
func (n *Node) Map() *Map { return n.atlas.current.Load() }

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

// An atlas is a node's place among shards, and its way to each of the others.
type atlas struct {
	current atomic.Pointer[Map]
	place   atomic.Pointer[kin.Place]

	mu           sync.Mutex // held while either changes
	remotes      map[int]*remote
	open, closed bool
}

func (n *Node) place() kin.Place { return *n.atlas.place.Load() }

// family names all shards of the cluster. Until there are several, that is the cluster's ID.
func (n *Node) family() string { return cmp.Or(n.place().Family, n.store.Stable.Identity().Cluster) }

// remotes returns the other shards.
func (n *Node) remotes() (others []*remote) {
	for _, s := range n.Map().Shards {
		if r, ok := s.Group.(*remote); ok {
			others = append(others, r)
		}
	}
	return others
}

func (n *Node) remote(first int) *remote {
	m := n.Map()
	if r, ok := m.Shards[m.Owner(first)].Group.(*remote); ok && r.first == first {
		return r
	}
	return nil
}

// knownShards returns all that this node can tell another.
func (n *Node) knownShards() kin.Shards {
	p := n.place()
	if !n.everCaughtUp.Load() && n.leads() == hearsay { // its members may still be those from before a split
		return p.Shards
	}
	own, _ := p.Shards.Get(p.First)
	own.Addrs = nil
	for _, voter := range n.engine.Voters() {
		if voter.ID == n.id { // whose record may have yet to follow a move or a recovery
			voter = n.self()
		}
		own.Addrs = append(own.Addrs, voter.Addr)
	}
	return p.Shards.With(own)
}

// hearsay stands for a speaker that leads no shard.
const hearsay = -1

// learn adds the shards that are news. Where a shard is, only its leader can say for
// certain. What others say is tried when that fails.
func (n *Node) learn(shards kin.Shards, speaker int) {
	a := &n.atlas
	a.mu.Lock()
	defer a.mu.Unlock()
	p, changed := n.place(), false
	if p.Heir || len(shards) < 2 {
		return
	}
	for _, s := range shards {
		known, ok := p.Shards.Get(s.First)
		if !ok && slot.All.Has(s.First) || s.First == speaker && len(s.Addrs) > 0 && !slices.Equal(s.Addrs, known.Addrs) {
			p.Shards, changed = p.Shards.With(s), true
		} else if r := a.remotes[s.First]; r != nil && (s.First == speaker || !slices.Equal(s.Addrs, known.Addrs)) {
			r.rumour.Store(&s.Addrs)
		}
	}
	if changed {
		p.Family = n.family()
		n.move(n.store.Stable.Identity().Cluster, p)
	}
}

// noteRecord is told what the log says.
func (n *Node) noteRecord(record kin.Record) {
	n.atlas.mu.Lock()
	if p := n.place(); p.Family == "" {
		p.Family = record.Family
		n.move(n.store.Stable.Identity().Cluster, p)
	}
	n.atlas.mu.Unlock()
	n.learn(record.Shards, hearsay)
	n.stir()
}

// move records the node's place and then acts on it, unless the node has been closed. The
// caller holds atlas.mu.
func (n *Node) move(cluster string, p kin.Place) (moved bool) {
	if n.atlas.closed {
		return false
	} else if err := n.store.Stable.SetPlace(cluster, p); err != nil {
		n.cfg.Fatal(fmt.Errorf("record the shards: %w", err))
	}
	n.atlas.place.Store(&p)
	n.drawMap()
	return true
}

// changeCluster moves the node to another, and reports whether it did.
func (n *Node) changeCluster(cluster string, p kin.Place) bool {
	n.atlas.mu.Lock()
	defer n.atlas.mu.Unlock()
	moved := n.move(cluster, p)
	if moved {
		n.network.Secede(cluster)
	}
	return moved
}

// close ends the atlas's use of the store.
func (a *atlas) close() {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.closed = true
}

// openAtlas lets the node call other shards.
func (n *Node) openAtlas() {
	n.atlas.mu.Lock()
	defer n.atlas.mu.Unlock()
	n.atlas.open = true
	n.drawMap()
}

// drawMap makes the map agree with the place. The caller holds atlas.mu.
func (n *Node) drawMap() {
	a, p, old := &n.atlas, n.place(), n.Map()
	m := &Map{outdated: make(chan struct{})}
	if !a.open || p.Heir || len(p.Shards) < 2 {
		m.Shards, p.Shards = []Shard{{n, slot.All}}, nil
	}
	for _, s := range p.Shards {
		var group Group = n
		if s.First != p.First {
			if a.remotes[s.First] == nil {
				a.remotes[s.First] = newRemote(n, s)
			}
			group = a.remotes[s.First]
		}
		m.Shards = append(m.Shards, Shard{group, p.Shards.Slots(s.First)})
	}
	if old != nil && len(old.Shards) == len(m.Shards) {
		return
	}
	if a.current.Store(m); old != nil {
		close(old.outdated)
		n.stir()
	}
	for _, r := range a.remotes {
		r.start()
	}
}

// stir has whoever tends a split look again.
func (n *Node) stir() {
	select {
	case n.stirred <- struct{}{}:
	default:
	}
}

// Backup implements Group.
func (n *Node) Backup(ctx context.Context) (fsm.Slots, io.ReadCloser, error) {
	if _, err := n.Sync(ctx); err != nil {
		return fsm.Slots{}, nil, err
	}
	view := n.State().Freeze()
	r, w := io.Pipe()
	go func() { w.CloseWithError(view.WriteBackup(w)) }()
	return view.Slots(), r, nil
}
