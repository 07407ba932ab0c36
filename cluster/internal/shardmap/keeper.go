package shardmap

import (
	"cmp"
	"fmt"
	"log/slog"
	"reflect"
	"sync"
	"sync/atomic"
	"time"
)

// Store keeps a node's place on disk.
type Store interface {
	SetPlace(cluster string, place Place) error
}

// KeeperConfig configures a Keeper.
type KeeperConfig struct {
	Store Store
	Dir   string // the data directory, for messages
	Log   *slog.Logger
	Fatal func(error) // stops the node, and must not return

	// These describe the node's own group.
	Serving      func() bool // this node leads it, and takes requests
	EverCaughtUp func() bool // this node has been up to date since it started
	VoterAddrs   func() []string
	Level        func() uint8

	// These are called while the Keeper is locked, so they may read the place but must not change it.
	Changed         func()               // after any change of the place
	ChangedCluster  func(cluster string) // after the node has moved to another group
	BecameCandidate func()               // when a group that was serving must stop
	// Heard is told of each shard in a list that another node has sent, with what was known of it before.
	Heard func(shard, before Shard, fromItsLeader bool)
}

// A Keeper holds one node's Place and the ID of its group. Each change is on disk before anything
// acts on it. A node whose group turns out to have been replaced records that, and stops.
type Keeper struct {
	cfg     KeeperConfig
	current atomic.Pointer[standing]
	dispute atomic.Pointer[dispute]
	summary atomic.Pointer[summary]

	mu     sync.Mutex // held while the place changes
	closed bool
}

type standing struct {
	cluster   string
	place     Place
	candidate bool // as the two say
}

// NewKeeper begins with what the store holds.
func NewKeeper(cfg KeeperConfig, cluster string, place Place) *Keeper {
	k := &Keeper{cfg: cfg}
	k.Adopt(cluster, place)
	k.dispute.Store(new(dispute))
	return k
}

// Adopt takes on a place that needs no recording, because it is on disk already or the node is still empty.
func (k *Keeper) Adopt(cluster string, place Place) {
	k.current.Store(&standing{cluster, place, place.Candidate(cluster)})
}

// Place returns where the node stands.
func (k *Keeper) Place() Place { return k.current.Load().place }

// Cluster returns the ID of the node's group, which is empty until it has one.
func (k *Keeper) Cluster() string { return k.current.Load().cluster }

// RootID returns the ID that all shards share. It is the one that the first shard was founded with.
func (k *Keeper) RootID() string {
	s := k.current.Load()
	return cmp.Or(s.place.RootID, s.cluster)
}

// Candidate reports whether the node's group has yet to win its shard, and so must serve nothing.
func (k *Keeper) Candidate() bool { return k.current.Load().candidate }

// Leads returns the first slot of the shard that this node serves as leader, or NoShard.
func (k *Keeper) Leads() int {
	if !k.cfg.Serving() {
		return NoShard
	}
	return k.Place().First
}

// Known returns all that this node can tell another of the shards. A candidate tells nothing,
// since its log may hold a split that was never committed.
func (k *Keeper) Known() Shards {
	known, _ := k.Summary()
	return known
}

// A summary is a list that Known has returned, and what it was made of.
type summary struct {
	of     *standing
	own    *Shard // or nil, if that is as in the place
	shards Shards
	digest Digest
}

// Summary returns what Known does, and its digest. It takes no longer for many shards than for one,
// unless they have changed. The caller must not change the list.
func (k *Keeper) Summary() (Shards, Digest) {
	s, leads := k.current.Load(), k.cfg.Serving()
	var own *Shard
	if !s.candidate && (leads || k.cfg.EverCaughtUp()) { // or else its members may still be those from before a split
		own = new(s.place.Own())
		own.Addrs = k.cfg.VoterAddrs()
		if leads && own.Generation.Number == 0 && k.cfg.Level() >= GenerationLevel {
			own.Generation = Generation{Number: 1, Cluster: s.cluster}
		}
	}
	if last := k.summary.Load(); last != nil && last.of == s && reflect.DeepEqual(last.own, own) {
		return last.shards, last.digest
	}
	next := &summary{of: s, own: own}
	if own != nil {
		next.shards = s.place.Shards.With(*own)
	} else if !s.candidate {
		next.shards = s.place.Shards
	}
	next.digest = next.shards.Digest()
	k.summary.Store(next)
	return next.shards, next.digest
}

// Learn takes what is new from a list of shards. It came from the leader of the shard that begins
// at the slot leaderOf, or from some other node if that is NoShard.
func (k *Keeper) Learn(heard Shards, leaderOf int) {
	k.mu.Lock()
	defer k.mu.Unlock()
	before, cluster := k.Place(), k.Cluster()
	if before.AwaitingSplit || cluster == "" || len(heard) < 2 {
		return
	} else if err := before.Shards.Conflict(heard); err != nil {
		k.NoteDispute(err)
		return
	}
	if p, changed := before.Learn(cluster, heard, leaderOf); changed {
		p.RootID = k.RootID()
		k.record(cluster, p)
	}
	for _, s := range heard {
		known, _ := before.Shards.Get(s.First)
		k.cfg.Heard(s, known, s.First == leaderOf)
	}
}

// LearnRecord takes what is new from the node's own log. The log of a detached copy begins with
// the records of another cluster, which it ignores.
func (k *Keeper) LearnRecord(r Record) {
	if k.Place().RootID == "" {
		k.Change(func(p *Place) { p.RootID = cmp.Or(p.RootID, r.RootID) })
	}
	// A recovered group that makes its first split is that shard's first generation, though level 2 does not say so.
	if p := k.Place(); p.Takeover != nil && r.Split != nil && r.Split.Index > p.Takeover.LastIndex && p.Own().Generation.Number == 0 {
		own, _ := r.Shards.Get(p.First)
		own.Generation = Generation{Number: 1, Cluster: k.Cluster()}
		r.Shards = r.Shards.With(own)
	}
	if r.RootID == k.RootID() {
		k.Learn(r.Shards, NoShard)
	}
}

// Change records what change makes of a copy of the place.
func (k *Keeper) Change(change func(*Place)) {
	k.mu.Lock()
	defer k.mu.Unlock()
	p := k.Place()
	change(&p)
	if !reflect.DeepEqual(p, k.Place()) {
		k.record(k.Cluster(), p)
	}
}

// ChangeTakeover is Change for the place's Takeover, which must not be nil.
func (k *Keeper) ChangeTakeover(change func(*Takeover)) {
	k.Change(func(p *Place) {
		p.Takeover = new(*p.Takeover)
		change(p.Takeover)
	})
}

// ChangeCluster moves the node to another group, and reports whether it did.
func (k *Keeper) ChangeCluster(cluster string, p Place) bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	moved := k.record(cluster, p)
	if moved {
		k.cfg.ChangedCluster(cluster)
	}
	return moved
}

// record stores a place and then acts on it, unless the Keeper is closed. The caller holds k.mu.
func (k *Keeper) record(cluster string, p Place) bool {
	if k.closed {
		return false
	} else if err := k.cfg.Store.SetPlace(cluster, p); err != nil {
		k.cfg.Fatal(fmt.Errorf("record the shards: %w", err))
	} else if p.ReplacedBy != "" {
		k.cfg.Fatal(ErrReplaced(k.cfg.Dir, p))
	}
	served := !k.Candidate()
	k.Adopt(cluster, p)
	if served && k.Candidate() {
		k.cfg.Log.Warn("this node was recovered without knowing of other shards, and serves nothing until they have agreed to that")
		k.cfg.BecameCandidate()
	}
	k.cfg.Changed()
	return true
}

// Close ends the use of the store. Later changes are dropped.
func (k *Keeper) Close() {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.closed = true
}

// ErrReplaced says why the node with this data directory must not run.
func ErrReplaced(dir string, place Place) error {
	return fmt.Errorf("this node is of an earlier generation: its group was replaced by cluster %s. To rejoin, move %s away and start "+
		"the node again. The directory may hold writes that were lost; to read them, run: zraft recover --detach --data-dir %[2]s", place.ReplacedBy, dir)
}

// disputeLogInterval is the least time between log lines about disputes.
const disputeLogInterval = 10 * time.Second

type dispute struct {
	reason       string
	seen, logged time.Time
}

// NoteDispute records a sign that two groups may claim one shard. While its cause lasts, the sign
// comes again and again.
func (k *Keeper) NoteDispute(err error) {
	last := k.dispute.Load()
	d := &dispute{err.Error(), time.Now(), last.logged}
	due := time.Since(d.logged) > disputeLogInterval
	if due {
		d.logged = d.seen
	}
	if k.dispute.CompareAndSwap(last, d) && due {
		k.cfg.Log.Warn("two groups may claim one shard", "reason", d.reason)
	}
}

// Dispute returns the latest such sign, unless it is older than the given age.
func (k *Keeper) Dispute(age time.Duration) string {
	if d := k.dispute.Load(); time.Since(d.seen) <= age {
		return d.reason
	}
	return ""
}
