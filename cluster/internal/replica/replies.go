package replica

import (
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"github.com/zraft/zraft/cluster/internal/entry"
	"github.com/zraft/zraft/internal/resp"
)

// The leader's answer to a batch can be lost, and the batch must not run again. So the replies
// have a second way to their origin. An origin in this shard gets them from its own replica.
// For an origin in another shard, every replica keeps them, and the next leader sends them.

// Origin returns the number by which this process names its batches to this shard.
func (r *Replica) Origin() uint64 { return r.own.origin }

// Expect asks for the replies to this origin's batch in flight, until stop is called. The
// channel gets nil if the batch arrives inside a snapshot.
func (r *Replica) Expect(sequence uint64) (replies <-chan []resp.Reply, stop func()) {
	x := &expectation{sequence, make(chan []resp.Reply, 1)}
	r.own.expected.Store(x)
	return x.replies, func() { r.own.expected.Store(nil) }
}

// ownBatch is the batch that this process has in flight.
type ownBatch struct {
	origin   uint64
	expected atomic.Pointer[expectation]
}

type expectation struct {
	sequence uint64
	replies  chan []resp.Reply
}

// expectationOf returns nil unless e is the batch in flight.
func (o *ownBatch) expectationOf(e entry.Entry) *expectation {
	if x := o.expected.Load(); x != nil && e.Origin == o.origin && e.Sequence == x.sequence {
		return x
	}
	return nil
}

func (o *ownBatch) fulfil(x *expectation, replies []resp.Reply) {
	if o.expected.CompareAndSwap(x, nil) {
		x.replies <- replies
	}
}

const (
	remoteRepliesLife     = time.Minute
	minRemoteRepliesBytes = 16 << 20
	maxRemoteRepliesBytes = 256 << 20
)

// remoteReplies are those to the latest batch of each origin in another shard.
type remoteReplies struct {
	mu       sync.Mutex
	byOrigin map[uint64]keptReplies
	bytes    int
	expiring bool // a call of expire is on its way
}

type keptReplies struct {
	sequence uint64
	replies  []resp.Reply
	bytes    int
	at       time.Time
}

// put keeps the replies to a batch, if there is room.
func (r *remoteReplies) put(e entry.Entry, replies []resp.Reply) {
	kept := keptReplies{sequence: e.Sequence, replies: replies, at: time.Now()}
	for _, reply := range replies {
		kept.bytes += reply.Size()
	}
	limit := maxRemoteRepliesBytes
	if e.Limits.Memory > 0 { // which says how large the node is
		limit = int(min(max(e.Limits.Memory/16, minRemoteRepliesBytes), maxRemoteRepliesBytes))
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.byOrigin == nil {
		r.byOrigin = map[uint64]keptReplies{}
	}
	r.bytes -= r.byOrigin[e.Origin].bytes
	delete(r.byOrigin, e.Origin)
	if r.bytes+kept.bytes <= limit {
		r.byOrigin[e.Origin], r.bytes = kept, r.bytes+kept.bytes
	}
	if !r.expiring {
		r.expiring = true
		time.AfterFunc(remoteRepliesLife, r.expire)
	}
}

// get returns nil if the replies to a batch are not at hand.
func (r *remoteReplies) get(e entry.Entry) []resp.Reply {
	r.mu.Lock()
	defer r.mu.Unlock()
	if kept := r.byOrigin[e.Origin]; kept.sequence == e.Sequence {
		return kept.replies
	}
	return nil
}

// expire drops old replies, and calls itself again while any are left.
func (r *remoteReplies) expire() {
	r.mu.Lock()
	defer r.mu.Unlock()
	maps.DeleteFunc(r.byOrigin, func(_ uint64, kept keptReplies) bool {
		old := time.Since(kept.at) >= remoteRepliesLife
		if old {
			r.bytes -= kept.bytes
		}
		return old
	})
	if r.expiring = len(r.byOrigin) > 0; r.expiring {
		time.AfterFunc(time.Second, r.expire)
	}
}
