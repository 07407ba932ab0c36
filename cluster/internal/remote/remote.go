// Package remote takes the requests of a node's clients to another shard. A Shard is the end that
// asks, and a Server the end that answers.
//
// A Shard believes only a leader of the generation that the shard map names (remote.go). It batches
// for that leader as a follower does for its own, under an origin for that shard alone, so writes
// keep the promises of package batch (requests.go). The limits are those of the leader, which knows
// the size of its machines.
package remote

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/zraft/zraft/cluster/internal/batch"
	"github.com/zraft/zraft/cluster/internal/discovery"
	"github.com/zraft/zraft/cluster/internal/events"
	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/shardcall"
	"github.com/zraft/zraft/cluster/internal/shardmap"
	"github.com/zraft/zraft/cluster/internal/view"
	"github.com/zraft/zraft/cluster/internal/wait"
	"github.com/zraft/zraft/fsm"
)

// Map is what this node knows of the shards.
type Map interface {
	Place() shardmap.Place
	NoteDispute(error)
}

// Config is what the Shards of one node share.
type Config struct {
	Calls      *shardcall.Client
	Map        Map
	OwnViews   *view.Current  // of this node's own shard
	Operations *atomic.Uint64 // counts what this node's clients ask

	// These are as in events.Config.
	Watchers      *events.KeyWatchers
	Subscriptions *events.Subscriptions
	AwaitParent   func(*Shard) bool
	Filled        func([]fsm.Key)
	Published     func(from *Shard, index uint64, messages []fsm.Message)
}

// A Shard is another shard, as this node's clients reach it.
type Shard struct {
	batch.Queues
	First  int
	Events *events.Follower
	// FirstMark stands in for the marks that were made before the node knew of this shard.
	FirstMark *batch.Mark

	cfg    Config
	ctx    context.Context
	origin uint64
	views  *view.Current

	costlyReads chan struct{} // see maxCostlyReads

	status    atomic.Pointer[shardcall.Status] // the latest from a leader
	lastBusy  atomic.Pointer[time.Time]        // when that last told of a slow entry
	addrHints atomic.Pointer[[]string]         // where other nodes have seen the shard
	distance  atomic.Int64                     // how long the leader took to answer first, in nanoseconds
}

// New returns a shard that holds its requests until Start. All its work ends with ctx.
func New(ctx context.Context, cfg Config, known shardmap.Shard) *Shard {
	s := &Shard{First: known.First, cfg: cfg, ctx: ctx, origin: rand.Uint64(), views: view.New(ctx, "")}
	s.costlyReads = make(chan struct{}, maxCostlyReads)
	s.status.Store(new(shardcall.Status))
	s.lastBusy.Store(new(time.Time))
	s.addrHints.Store(new([]string))
	s.Events = events.NewFollower(ctx, events.Config{
		Shard: s, Watchers: cfg.Watchers, Subscriptions: cfg.Subscriptions,
		Timeout: cfg.Calls.Net.Timeout, Cluster: known.Cluster, Since: known.Since,
		AwaitParent: func() bool { return cfg.AwaitParent(s) },
		Filled:      cfg.Filled,
		Published:   func(index uint64, messages []fsm.Message) { cfg.Published(s, index, messages) },
	})
	s.Queues = batch.NewQueues(batch.Config{
		Timeout:   cfg.Calls.RequestTimeout,
		LastBusy:  func() time.Time { return *s.lastBusy.Load() },
		FindIndex: func(time.Time) (uint64, error) { return s.Events.Latest(), nil },
	})
	s.FirstMark = s.Marks.Reserve()
	return s
}

// Start begins the shard's loops.
func (s *Shard) Start() {
	go s.track()
	s.Marks.Start()
	go (&batch.Writer{Queue: s.Writes, Sender: s}).Run(s.ctx)
	go s.Reads.Serve(s.ctx, s.serveReads)
	go s.Events.Run()
}

// Leader returns the present view of the shard.
func (s *Shard) Leader() *view.View { return s.views.Get() }

// Level returns the level that the shard is known to have reached, or zero if it has yet to answer.
func (s *Shard) Level() fsm.Level { return s.status.Load().Level }

// Cluster implements events.Shard.
func (s *Shard) Cluster() string { return s.status.Load().Cluster }

// Distance implements events.Shard.
func (s *Shard) Distance() time.Duration { return time.Duration(s.distance.Load()) }

// Call implements events.Shard.
func (s *Shard) Call(ctx context.Context, leader peer.Target, method peer.Method, body []byte) ([]byte, error) {
	return s.cfg.Calls.Net.Call(ctx, leader, method, shardcall.Address(s.First, body))
}

// InMap returns what the shard map says of the shard.
func (s *Shard) InMap() shardmap.Shard {
	known, _ := s.cfg.Map.Place().Shards.Get(s.First)
	return known
}

// Addrs returns where the shard may be.
func (s *Shard) Addrs() []string { return discovery.Distinct(s.InMap().Addrs, *s.addrHints.Load()) }

// Heard takes in what another node has said of the shard. A later generation ends the view of an
// earlier one, or begins the search for a leader anew. Addresses are tried beside those in the map.
func (s *Shard) Heard(heard, before shardmap.Shard, fromItsLeader bool) {
	if heard.Generation.Number > before.Generation.Number {
		s.addrHints.Store(new([]string))
		if !s.Leader().Known() || !heard.Generation.Includes(s.Cluster()) {
			s.views.Set(peer.Target{}, 0)
		}
	} else if fromItsLeader || !slices.Equal(heard.Addrs, before.Addrs) {
		s.addrHints.Store(&heard.Addrs)
	}
}

// track keeps a request for its status open with the leader, whose answers are its heartbeats.
func (s *Shard) track() {
	for calls := s.cfg.Calls; s.ctx.Err() == nil; {
		addr, status := s.seekLeader()
		if status == nil {
			continue
		}
		s.status.Store(status)
		v := s.views.Set(peer.InShard(addr, status.Cluster), 0)
		leader := calls.Converse(v.Leader, s.First)
		for err := error(nil); err == nil && s.isLeader(addr, status); status, err = leader.Status(v.Ctx, calls.ElectionTimeout/2, false) {
			s.status.Store(status)
			if status.Busy {
				s.lastBusy.Store(new(time.Now()))
			}
		}
		s.views.Set(peer.Target{}, 0)
	}
}

// seekLeader keeps a request open at every address, for a while, until the leader answers.
func (s *Shard) seekLeader() (addr string, found *shardcall.Status) {
	calls, lost := s.cfg.Calls, s.Leader()
	ctx, cancel := context.WithTimeout(lost.Ctx, calls.Net.HandshakeTimeout()+calls.ElectionTimeout)
	defer cancel()
	var (
		askers sync.WaitGroup
		first  sync.Once
	)
	for _, at := range s.Addrs() {
		askers.Go(func() {
			if status, distance := s.awaitLeaderAt(ctx, at, lost.Began); status != nil {
				first.Do(func() {
					addr, found = at, status
					s.distance.Store(int64(distance))
				})
				cancel()
			}
		})
	}
	<-ctx.Done()
	askers.Wait()
	if own := s.cfg.OwnViews.Get(); found == nil && own.Known() { // which the shard may have told where it has gone
		_, _ = calls.Status(lost.Ctx, peer.InShard(own.Leader.Addr, ""), shardcall.AnyShard, 0)
	}
	return addr, found
}

// awaitLeaderAt returns the status of the node at an address once that leads, and how long it took to
// answer first. A node that fails or does not wait is asked ever less often, as the search goes on.
func (s *Shard) awaitLeaderAt(ctx context.Context, addr string, since time.Time) (_ *shardcall.Status, distance time.Duration) {
	calls := s.cfg.Calls
	for node := calls.Converse(peer.InShard(addr, ""), s.First); ctx.Err() == nil; {
		began := time.Now()
		status, err := node.Status(ctx, calls.ElectionTimeout, true)
		first := err == nil && distance == 0
		if first {
			distance = max(time.Since(began), 1)
		}
		if err == nil && s.isLeader(addr, status) {
			return status, distance
		} else if !first {
			wait.Sleep(ctx, min(max(began.Sub(since)/2, wait.Retry), max(calls.ElectionTimeout/2, wait.Poll))-time.Since(began))
		}
	}
	return nil, 0
}

// isLeader reports whether a status comes from the leader of the shard's present generation.
func (s *Shard) isLeader(addr string, status *shardcall.Status) bool {
	if known := s.InMap(); status.Leads && !known.Generation.Includes(status.Cluster) {
		s.cfg.Map.NoteDispute(errWrongGeneration(addr, status.Cluster, known))
		return false
	}
	return status.Leads
}

func errWrongGeneration(addr, cluster string, s shardmap.Shard) error {
	return fmt.Errorf("%s answers for the shard at slot %d as cluster %s, but generation %d of that shard is cluster %s at %v",
		addr, s.First, cluster, s.Generation.Number, s.Generation.Cluster, s.Addrs)
}
