package cluster

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/wire"
)

// Every node follows the gazette of every other shard: always for its messages, and for
// its keys while any client here waits for one.

// watchLinger spares a worker that blocks again and again the cost of beginning a watch.
const watchLinger = 10 * time.Second

// An audience is who hears the news of other shards on this node.
type audience struct {
	listener atomic.Pointer[listener]

	mu       sync.Mutex
	watchers int
	left     time.Time       // when the last of them did
	unaware  context.Context // ends when keys come to be wanted
	alert    context.CancelFunc
}

type listener struct {
	filled    func([]fsm.Key)
	published func([]fsm.Message)
}

// Overhear is like the Notify and the Listen of a State, for all other shards. Keys are
// told only during WatchKeys.
func (n *Node) Overhear(filled func([]fsm.Key), published func([]fsm.Message)) {
	n.audience.listener.Store(&listener{filled, published})
}

// WatchKeys has Overhear tell of every key that is filled from now until stop is called.
func (n *Node) WatchKeys() (stop func()) {
	a := &n.audience
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.watchers++; a.alert != nil {
		a.alert()
		a.unaware, a.alert = nil, nil
	}
	return func() {
		a.mu.Lock()
		defer a.mu.Unlock()
		a.watchers, a.left = a.watchers-1, time.Now()
	}
}

// keysWanted returns, if they are not, a context that ends when they are.
func (a *audience) keysWanted() (wanted bool, until context.Context) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.watchers > 0 || time.Since(a.left) < watchLinger {
		return true, context.Background()
	} else if a.alert == nil {
		a.unaware, a.alert = context.WithCancel(context.Background())
	}
	return false, a.unaware
}

// A feed is how far the news of one shard has been passed on.
type feed struct {
	mu      sync.Mutex
	cluster string // whose log the cursor is of
	cursor  uint64
}

func (f *feed) position(cluster string) uint64 {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.cluster != "" && f.cluster != cluster { // it has been recovered or founded anew
		f.cursor = 0
	}
	f.cluster = cluster
	return f.cursor
}

// deliver passes on what is new in an edition.
func (f *feed) deliver(cluster string, e edition, to *listener) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if cluster != f.cluster {
		return
	}
	if to == nil {
		to = &listener{func([]fsm.Key) {}, func([]fsm.Message) {}}
	}
	if e.lostKeys > f.cursor {
		to.filled(nil)
	}
	if e.lostMessages > f.cursor {
		to.published(nil)
	}
	for _, it := range e.items {
		if it.index > f.cursor && len(it.keys) > 0 {
			to.filled(it.keys)
		}
		if it.index > f.cursor && len(it.messages) > 0 {
			to.published(it.messages)
		}
	}
	f.cursor = max(f.cursor, e.through)
}

func (r *remote) overhear() {
	// What was published before the shard split off comes first.
	n := r.node
	if s, _ := n.place().Shards.Get(r.first); s.Parent == n.place().First {
		n.reaches(n.ctx, s.Since, n.patience(0))
	} else if parent := n.remote(s.Parent); parent != nil && parent != r && parent.leader().known() {
		parent.catchUp()
	}
	for n.ctx.Err() == nil {
		if v := r.leader(); !v.known() {
			<-v.ctx.Done()
		} else if _, err := r.listen(v, n.patience(0)); err != nil && !errors.Is(err, context.Canceled) {
			v.pause(retryDelay)
		}
	}
}

// listen gets one edition. If it may not wait, that has all that was acknowledged before the call.
func (r *remote) listen(v *view, hold time.Duration) (more bool, err error) {
	n, cluster := r.node, r.account.Load().Cluster
	withKeys, until := n.audience.keysWanted()
	ctx, cancel := context.WithTimeout(v.ctx, hold+n.patience(gazetteBytes))
	defer cancel()
	defer context.AfterFunc(until, cancel)()
	request := encodeNumbers(r.feed.position(cluster), bit(withKeys), uint64(hold.Milliseconds()))
	body, err := n.visit(ctx, v.leader.Addr, r.first, peer.News, request)
	if err != nil {
		return true, err
	} else if until.Err() != nil { // it may lack a key that is now waited for
		return true, until.Err()
	}
	e, err := decodeEdition(body)
	if err == nil {
		r.feed.deliver(cluster, e, n.audience.listener.Load())
	}
	return e.more, err
}

// catchUp passes on all the news so far, unless the shard is down.
func (r *remote) catchUp() {
	began, patience := time.Now(), r.node.patience(0)
	for v := r.leader(); r.node.ctx.Err() == nil && time.Since(began) < patience; v = r.leader() {
		if !v.known() && time.Since(v.began) > patience {
			return
		} else if v.known() {
			if more, err := r.listen(v, 0); err == nil && !more {
				return
			} else if err == nil {
				continue
			}
		}
		v.pause(retryDelay)
	}
}

// CatchUp returns once Overhear has told all that other shards acknowledged before the
// call. It does without those that are down.
func (n *Node) CatchUp() {
	var wg sync.WaitGroup
	for _, r := range n.remotes() {
		wg.Go(r.catchUp)
	}
	wg.Wait()
}

func (n *Node) handleNews(ctx context.Context, body []byte) ([]byte, error) {
	d := wire.NewDecoder(body)
	after, withKeys, hold := d.Uint64(), d.Uint64() != 0, time.Duration(d.Uint64())*time.Millisecond
	v, g := n.leader(), &n.machine.gazette
	if v.reign.Load() == nil || d.Err() != nil {
		return nil, errNotLeader
	} else if hold == 0 {
		if _, err := n.Sync(ctx); err != nil {
			return nil, err
		}
	}
	ctx, cancel := context.WithTimeout(v.ctx, min(hold, time.Minute))
	defer cancel()
	var e edition
	look := func() bool {
		e = g.since(max(after, e.through), n.AppliedIndex(), withKeys)
		return len(e.items) > 0 || e.lostMessages > after || withKeys && e.lostKeys > after
	}
	if g.posted.Until(ctx, look) != nil {
		look()
	}
	return e.encode(), nil
}
