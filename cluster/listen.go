package cluster

import (
	"sync"
	"sync/atomic"

	"github.com/zraft/zraft/cluster/internal/events"
	"github.com/zraft/zraft/cluster/internal/remote"
	"github.com/zraft/zraft/fsm"
)

// News is what one entry has published.
type News struct {
	From  Group
	Index uint64 // in that shard's log
	// Messages is nil if the node may have missed some, up to the index. When the shard has been
	// recovered, that is the highest index there is.
	Messages []fsm.Message
}

// Listen has f told the news of every shard, each in the order of its log. F must not block.
func (n *Node) Listen(f func(News)) { n.listeners.all.Store(&f) }

// Overhear is like the Notify and the Listen of a State, for all other shards. Keys are
// told only during WatchKeys. Published may be nil.
func (n *Node) Overhear(filled func([]fsm.Key), published func([]fsm.Message)) {
	n.listeners.others.Store(&otherShardListener{filled, published})
}

// WatchKeys has Overhear tell of every key that is filled from now until stop is called.
func (n *Node) WatchKeys() (stop func()) { return n.listeners.watchers.Add() }

// Subscriptions are the channels and patterns that a node's clients listen to.
type Subscriptions = events.Subscriptions

// Subscriptions returns the node's. From the first call on, other shards may keep back the messages that
// none of them is for. Whatever is added before a Mark counts for all messages after that mark.
func (n *Node) Subscriptions() *Subscriptions {
	n.listeners.subscriptions.Begin()
	return &n.listeners.subscriptions
}

// CatchUp returns once Overhear has told all that other shards acknowledged before the
// call. It does without those that are down.
func (n *Node) CatchUp() {
	var wg sync.WaitGroup
	for _, r := range n.shards.others() {
		wg.Go(func() { r.Events.CatchUp(r.Events.Latest()) })
	}
	wg.Wait()
}

// listeners are the functions that the node's owner has registered.
type listeners struct {
	all      atomic.Pointer[func(News)]
	others   atomic.Pointer[otherShardListener]
	watchers events.KeyWatchers

	subscriptions events.Subscriptions
}

type otherShardListener struct {
	filled    func([]fsm.Key)
	published func([]fsm.Message)
}

func (l *listeners) published(news News) {
	if f := l.all.Load(); f != nil {
		(*f)(news)
	}
}

func (l *listeners) publishedElsewhere(from *remote.Shard, index uint64, messages []fsm.Message) {
	l.published(News{from, index, messages})
	if o := l.others.Load(); o != nil && o.published != nil {
		o.published(messages)
	}
}

func (l *listeners) filledElsewhere(keys []fsm.Key) {
	if o := l.others.Load(); o != nil {
		o.filled(keys)
	}
}
