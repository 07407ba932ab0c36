package cluster

import (
	"context"
	"errors"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/wire"
)

// Every node follows the gazette of every other shard: always for its messages, and for
// its keys while any client here waits for one.

const (
	// watchLinger spares a worker that blocks again and again the cost of beginning a watch.
	watchLinger = 10 * time.Second
)

// News is what one entry has published.
type News struct {
	From  Group
	Index uint64 // in that shard's log
	// Messages is nil if the node may have missed some, up to the index.
	Messages []fsm.Message
}

// An audience is who hears the news on this node.
type audience struct {
	listener   atomic.Pointer[func(News)]
	overhearer atomic.Pointer[overhearer]

	mu       sync.Mutex
	watchers int
	left     time.Time       // when the last of them did
	unaware  context.Context // ends when keys come to be wanted
	alert    context.CancelFunc
}

type overhearer struct {
	filled    func([]fsm.Key)
	published func([]fsm.Message)
}

// Listen has f told the news of every shard, each in the order of its log. F must not block.
func (n *Node) Listen(f func(News)) { n.audience.listener.Store(&f) }

// Overhear is like the Notify and the Listen of a State, for all other shards. Keys are
// told only during WatchKeys. Published may be nil.
func (n *Node) Overhear(filled func([]fsm.Key), published func([]fsm.Message)) {
	n.audience.overhearer.Store(&overhearer{filled, published})
}

func (a *audience) tell(news News) {
	if f := a.listener.Load(); f != nil {
		(*f)(news)
	}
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

func (f *feed) at() uint64 {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.cursor
}

// reached reports whether the news of a cluster has been passed on up to an index.
func (f *feed) reached(cluster string, index uint64) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.cluster == cluster && f.cursor >= index
}

// deliver passes on what is new in an edition.
func (f *feed) deliver(cluster string, e edition, filled func([]fsm.Key), published func(uint64, []fsm.Message)) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if cluster != f.cluster {
		return
	}
	if e.lostKeys > f.cursor {
		filled(nil)
	}
	if e.lostMessages > f.cursor {
		published(e.lostMessages, nil)
	}
	for _, it := range e.items {
		if it.index > f.cursor && len(it.keys) > 0 {
			filled(it.keys)
		}
		if it.index > f.cursor && len(it.messages) > 0 {
			published(it.index, it.messages)
		}
	}
	f.cursor = max(f.cursor, e.through)
}

func (r *remote) filled(keys []fsm.Key) {
	if o := r.node.audience.overhearer.Load(); o != nil {
		o.filled(keys)
	}
}

func (r *remote) published(index uint64, messages []fsm.Message) {
	r.node.audience.tell(News{r, index, messages})
	if o := r.node.audience.overhearer.Load(); o != nil && o.published != nil {
		o.published(messages)
	}
}

// awaitParent lets what was published before the shard split off come first, or else be missed.
func (r *remote) awaitParent() {
	n := r.node
	s, _ := n.place().Shards.Get(r.first)
	heard := true
	if parent := n.remote(s.Parent); s.Parent == n.place().First {
		_, err := n.Sync(n.ctx)
		heard = err == nil
	} else if parent != nil && parent != r {
		heard = parent.catchUp(s.Since)
	}
	if !heard {
		r.published(s.Since, nil)
	}
}

func (r *remote) overhear() {
	n := r.node
	r.inherited.Do(r.awaitParent)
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
	ctx, cancel := context.WithTimeout(n.ctx, hold+n.patience(gazetteBytes))
	defer cancel()
	lastWords := max(100*time.Millisecond, time.Duration(r.distance.Load())) // in which a leader that steps down says how far its news goes
	defer context.AfterFunc(v.ctx, func() { time.AfterFunc(lastWords, cancel) })()
	defer context.AfterFunc(until, cancel)()
	request := encodeNumbers(r.feed.position(cluster), bit(withKeys), uint64(hold.Milliseconds()))
	body, err := n.visit(ctx, v.leader, r.first, peer.Events, request)
	if err != nil {
		return true, err
	} else if until.Err() != nil { // it may lack a key that is now waited for
		return true, until.Err()
	}
	e, err := decodeEdition(body)
	if err == nil {
		r.feed.deliver(cluster, e, r.filled, r.published)
	}
	return e.more, err
}

// persist has one leader after another tried until it is done, and reports whether the shard
// was up. Any progress counts as that, however slow.
func (r *remote) persist(try func(*view) (more bool, err error)) bool {
	began, patience := time.Now(), r.node.patience(0)
	for v := r.leader(); r.node.ctx.Err() == nil && time.Since(began) < patience; v = r.leader() {
		if !v.known() && time.Since(v.began) > patience {
			break
		} else if v.known() {
			if more, err := try(v); err == nil && !more {
				return true
			} else if err == nil {
				began = time.Now()
				continue
			}
		}
		v.pause(retryDelay)
	}
	return false
}

// catchUp passes on the news up to an index that the shard has acknowledged, and reports whether it could.
func (r *remote) catchUp(index uint64) bool {
	r.inherited.Do(r.awaitParent)
	return r.persist(func(v *view) (bool, error) {
		r.fetching.Lock()
		defer r.fetching.Unlock()
		if r.feed.reached(r.account.Load().Cluster, index) {
			return false, nil
		} else if err := v.ctx.Err(); err != nil {
			return true, err
		}
		return r.listen(v, 0)
	}) || r.feed.at() >= index
}

// latest returns an index that covers all that the shard has acknowledged, or if it is
// down, all that has been heard of it.
func (r *remote) latest() uint64 {
	var e edition
	if r.persist(func(v *view) (bool, error) {
		body, err := r.call(v, r.node.patience(0), peer.Events, encodeNumbers(math.MaxInt64, 0, 0)) // which gets no items
		if err == nil {
			e, err = decodeEdition(body)
		}
		return false, err
	}) {
		return e.through
	}
	return r.feed.at()
}

// CatchUp returns once Overhear has told all that other shards acknowledged before the
// call. It does without those that are down.
func (n *Node) CatchUp() {
	var wg sync.WaitGroup
	for _, r := range n.remotes() {
		wg.Go(func() { r.catchUp(r.latest()) })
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
	// It is news too that there is none. The next leader may have just loaded a snapshot,
	// and then knows nothing of the entries before.
	for {
		brief, cancel := context.WithTimeout(ctx, n.cfg.ElectionTimeout/4)
		found := g.posted.Until(brief, look) == nil || look()
		if cancel(); found || e.through > after || ctx.Err() != nil {
			return e.encode(), nil
		}
	}
}
