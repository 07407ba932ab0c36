package cluster

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"reflect"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/zraft/zraft/cluster/internal/shardmap"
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
	switch g := s.Group.(type) {
	case *remote:
		return g.account.Load().Level
	case *Node:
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
	current   atomic.Pointer[Map]
	place     atomic.Pointer[shardmap.Place]
	candidate atomic.Bool // as the place says

	mu           sync.Mutex // held while either changes
	remotes      map[int]*remote
	open, closed bool
}

func (n *Node) place() shardmap.Place { return *n.atlas.place.Load() }

func (n *Node) cluster() string { return n.store.Stable.Identity().Cluster }

// family names all shards of the cluster. It is the ID that the cluster was founded with.
func (n *Node) family() string { return cmp.Or(n.place().RootID, n.cluster()) }

// setPlace makes a place that has been recorded the node's own.
func (a *atlas) setPlace(cluster string, p shardmap.Place) {
	a.place.Store(&p)
	a.candidate.Store(p.Candidate(cluster))
}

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

// knownShards returns all that this node can tell another. A candidate tells nothing, since
// its log may hold a split that was never committed.
func (n *Node) knownShards() shardmap.Shards {
	p, leads := n.place(), n.leads() != shardmap.NoShard
	if n.candidate() {
		return nil
	} else if !n.everCaughtUp.Load() && !leads { // its members may still be those from before a split
		return p.Shards
	}
	own := p.Own()
	if own.Addrs = n.voterAddrs(); leads && own.Generation.Number == 0 && n.Level() >= shardmap.GenerationLevel {
		own.Generation = shardmap.Generation{Number: 1, Cluster: n.cluster()}
	}
	return p.Shards.With(own)
}

func (n *Node) voterAddrs() (addrs []string) {
	for _, voter := range n.engine.Voters() {
		if voter.ID == n.id { // whose record may have yet to follow a move or a recovery
			voter = n.self()
		}
		addrs = append(addrs, voter.Addr)
	}
	return addrs
}

// learn takes what is news from a list of shards. Addresses that it cannot be sure of are
// tried when the known ones fail.
func (n *Node) learn(heard shardmap.Shards, speaker int) {
	a := &n.atlas
	a.mu.Lock()
	defer a.mu.Unlock()
	before, cluster := n.place(), n.cluster()
	if before.Splitting || cluster == "" || len(heard) < 2 {
		return
	} else if err := before.Shards.Conflict(heard); err != nil {
		n.dispute.note(n.log, err)
		return
	}
	p, changed := before.Learn(cluster, heard, speaker)
	if changed {
		p.RootID = n.family()
		n.move(cluster, p)
		n.stir()
	}
	for _, s := range heard {
		known, _ := before.Shards.Get(s.First)
		if r := a.remotes[s.First]; r != nil && s.Generation.Number > known.Generation.Number {
			r.forgetUnless(s.Generation)
		} else if r != nil && (s.First == speaker || !slices.Equal(s.Addrs, known.Addrs)) {
			r.rumour.Store(&s.Addrs)
		}
	}
}

// noteRecord is told what the log says. That of a detached copy begins in another family.
func (n *Node) noteRecord(record shardmap.Record) {
	if n.place().RootID == "" {
		n.changePlace(func(p *shardmap.Place) { p.RootID = cmp.Or(p.RootID, record.RootID) })
	}
	// A recovered group that makes its first split is that shard's first generation, though level 2 does not say so.
	if p, b := n.place(), record.Split; p.Takeover != nil && b != nil && b.Index > p.Takeover.LastIndex && p.Own().Generation.Number == 0 {
		own, _ := record.Shards.Get(p.First)
		own.Generation = shardmap.Generation{Number: 1, Cluster: n.cluster()}
		record.Shards = record.Shards.With(own)
	}
	if record.RootID == n.family() {
		n.learn(record.Shards, shardmap.NoShard)
	}
	n.stir()
}

func (n *Node) changePlace(change func(*shardmap.Place)) {
	n.atlas.mu.Lock()
	defer n.atlas.mu.Unlock()
	p := n.place()
	if change(&p); !reflect.DeepEqual(p, n.place()) {
		n.move(n.cluster(), p)
	}
}

func (n *Node) changeSuccession(change func(*shardmap.Takeover)) {
	n.changePlace(func(p *shardmap.Place) {
		p.Takeover = new(*p.Takeover)
		change(p.Takeover)
	})
}

// move records the node's place and then acts on it, unless the node has been closed. The
// caller holds atlas.mu.
func (n *Node) move(cluster string, p shardmap.Place) (moved bool) {
	if n.atlas.closed {
		return false
	} else if err := n.store.Stable.SetPlace(cluster, p); err != nil {
		n.cfg.Fatal(fmt.Errorf("record the shards: %w", err))
	} else if p.ReplacedBy != "" {
		n.cfg.Fatal(errReplaced(n.cfg.Dir, p))
	}
	served := !n.candidate()
	if n.atlas.setPlace(cluster, p); served && n.candidate() {
		n.log.Warn("this node was recovered without knowing of other shards, and serves nothing until they have agreed to that")
		n.renewView()
	}
	n.drawMap()
	return true
}

// changeCluster moves the node to another, and reports whether it did.
func (n *Node) changeCluster(cluster string, p shardmap.Place) bool {
	n.atlas.mu.Lock()
	defer n.atlas.mu.Unlock()
	moved := n.move(cluster, p)
	if moved {
		n.network.ChangeCluster(cluster)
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
	if !a.open || p.Splitting || n.candidate() || len(p.Shards) < 2 {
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
	p := n.place()
	if _, err := n.Sync(ctx); err != nil {
		return fsm.Slots{}, nil, err
	}
	view := n.State().Freeze()
	if has, known := view.Slots(), p.Shards.Slots(p.First); !p.Splitting && (has.First != known.First || has.End > known.End) {
		return fsm.Slots{}, nil, fmt.Errorf("a shard holds the slots %s, which overlap another's; see zraft status", has)
	}
	r, w := io.Pipe()
	go func() { w.CloseWithError(view.WriteBackup(w)) }()
	return view.Slots(), r, nil
}
