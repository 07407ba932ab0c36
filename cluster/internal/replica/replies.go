package cluster

import (
	"maps"
	"sync"
	"time"

	"github.com/zraft/zraft/internal/resp"
)

const (
	keptFor      = time.Minute
	minKeptBytes = 16 << 20
	maxKeptBytes = 256 << 20
)

// keptReplies are those to the latest batch of each origin in another shard. Such an origin is
// no replica, so if its answer is lost with the leader, the next leader must have it.
type keptReplies struct {
	mu       sync.Mutex
	byOrigin map[uint64]keptBatch
	bytes    int
}

type keptBatch struct {
	sequence uint64
	replies  []resp.Reply
	bytes    int
	at       time.Time
}

func (k *keptReplies) put(e entry, replies []resp.Reply) {
	b := keptBatch{sequence: e.sequence, replies: replies, at: time.Now()}
	for _, reply := range replies {
		b.bytes += reply.Size()
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.byOrigin == nil {
		k.byOrigin = map[uint64]keptBatch{}
	}
	k.bytes -= k.byOrigin[e.origin].bytes
	limit := maxKeptBytes
	if e.limits.Memory > 0 { // which says how large the node is
		limit = int(min(max(e.limits.Memory/16, minKeptBytes), maxKeptBytes))
	}
	if delete(k.byOrigin, e.origin); k.bytes+b.bytes <= limit {
		k.byOrigin[e.origin], k.bytes = b, k.bytes+b.bytes
	}
}

// get returns nil if the replies are not at hand.
func (k *keptReplies) get(e entry) []resp.Reply {
	k.mu.Lock()
	defer k.mu.Unlock()
	if b := k.byOrigin[e.origin]; b.sequence == e.sequence {
		return b.replies
	}
	return nil
}

func (k *keptReplies) expire() {
	k.mu.Lock()
	defer k.mu.Unlock()
	maps.DeleteFunc(k.byOrigin, func(_ uint64, b keptBatch) bool {
		old := time.Since(b.at) > keptFor
		if old {
			k.bytes -= b.bytes
		}
		return old
	})
}
