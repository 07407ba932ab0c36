// Package events carries what log entries publish, and the keys that they fill, to the
// subscribers and blocked clients of other shards.
//
// Each replica keeps its latest events in a Log. Every node runs a Follower for every other
// shard, which fetches pages of that log from the shard's leader. A follower passes each event
// on once, in the order of its shard's Raft log. If it may have missed some, it says so before
// it passes on any later ones. Events go by the Raft index, so a follower can carry on with
// another leader.
//
// A page has only the messages that the follower's node may have a subscriber for (subscriptions.go).
// So the mark of a new subscription must lie after all pages that were asked for without it, which
// Follower.Latest sees to.
package events

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/zraft/zraft/cluster/internal/wait"
	"github.com/zraft/zraft/fsm"
)

const (
	maxLogBytes  = 8 << 20
	maxPageBytes = 1 << 20 // unless one event is larger
)

// An Event is what one log entry has filled and published.
type Event struct {
	Index    uint64
	Keys     []fsm.Key
	Messages []fsm.Message
}

func (e Event) size() int {
	const overhead = 64
	size := overhead * (1 + len(e.Keys) + len(e.Messages))
	for _, key := range e.Keys {
		size += len(key.Name)
	}
	for _, m := range e.Messages {
		size += len(m.Channel) + len(m.Payload)
	}
	return size
}

// A Log holds the latest events of one replica. The zero value is ready.
type Log struct {
	appended wait.Signal

	mu     sync.Mutex
	events []Event
	bytes  int
	// These are the last indexes whose keys, and whose messages, may have been dropped.
	lostKeys, lostMessages uint64
	held                   map[uint64]*heldRequest // by follower
}

// A heldRequest is one that waits for an event.
type heldRequest struct {
	version uint64 // of its filter
	release context.CancelFunc
}

// admit releases any request that its follower has made with an older filter, and returns what to call
// once this one is answered.
func (l *Log) admit(r Request, release context.CancelFunc) (done func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if earlier := l.held[r.follower]; earlier != nil && earlier.version < r.filter.version {
		earlier.release()
	}
	if r.Hold == 0 || r.follower == 0 {
		return func() {}
	} else if l.held == nil {
		l.held = map[uint64]*heldRequest{}
	}
	h := &heldRequest{r.filter.version, release}
	l.held[r.follower] = h
	return func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		if l.held[r.follower] == h {
			delete(l.held, r.follower)
		}
	}
}

// Append adds the event of an entry that is being applied, and drops old ones to make room.
func (l *Log) Append(e Event) {
	defer l.appended.Broadcast()
	l.mu.Lock()
	defer l.mu.Unlock()
	l.events, l.bytes = append(l.events, e), l.bytes+e.size()
	for l.bytes > maxLogBytes && l.bytes-l.events[0].size() > maxLogBytes {
		old := l.events[0]
		l.lostKeys = old.Index
		if len(old.Messages) > 0 {
			l.lostMessages = old.Index
		}
		l.events[0], l.events, l.bytes = Event{}, l.events[1:], l.bytes-old.size()
	}
}

// Restart drops all events, and counts those up to an index as lost.
func (l *Log) Restart(index uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.events, l.bytes, l.lostKeys, l.lostMessages = nil, 0, index, index
}

// page returns the events after an index. All up to the applied index must be in the log already.
func (l *Log) page(after, applied uint64, r Request) page {
	l.mu.Lock()
	defer l.mu.Unlock()
	p, size := page{through: applied, lostKeys: l.lostKeys, lostMessages: l.lostMessages}, 0
	first, _ := slices.BinarySearchFunc(l.events, after+1, func(e Event, index uint64) int { return cmp.Compare(e.Index, index) })
	for _, e := range l.events[first:] {
		if p.more = size > maxPageBytes; p.more {
			p.through = e.Index - 1
			break
		}
		p.through = max(p.through, e.Index)
		if !r.WithKeys {
			e.Keys = nil
		}
		if r.filter.passesNone() {
			e.Messages = nil
		} else if r.filter.narrow {
			e.Messages = slices.DeleteFunc(slices.Clone(e.Messages), func(m fsm.Message) bool { return !r.filter.passes(m.Channel) })
		}
		if len(e.Keys)+len(e.Messages) > 0 {
			p.events, size = append(p.events, e), size+e.size()
		}
	}
	return p
}

// Serve answers a follower's request with a page. If there is nothing to tell, it waits for
// as long as the request allows and ctx lasts.
//
// A page without events still moves the follower's cursor, so one is sent after each interval in
// which entries were applied. Otherwise a next leader that has just loaded a snapshot, and knows
// nothing of the entries before it, would have to report a loss.
func (l *Log) Serve(ctx context.Context, r Request, applied func() uint64, interval time.Duration) []byte {
	ctx, cancel := context.WithTimeout(ctx, min(r.Hold, time.Minute))
	defer cancel()
	defer l.admit(r, cancel)()
	var p page
	look := func() bool {
		p = l.page(max(r.After, p.through), applied(), r)
		return len(p.events) > 0 || p.lostMessages > r.After || r.WithKeys && p.lostKeys > r.After
	}
	for {
		brief, cancel := context.WithTimeout(ctx, interval)
		found := l.appended.Until(brief, look) == nil || look()
		cancel()
		if found || p.through > r.After || ctx.Err() != nil {
			return p.encode()
		}
	}
}
