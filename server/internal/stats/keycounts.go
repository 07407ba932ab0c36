package stats

import (
	"sync"
	"time"

	"github.com/zraft/zraft/fsm"
)

// keyCountWait is how long a report waits for the replica to count its keys.
const keyCountWait = 200 * time.Millisecond

// keyCounts caches the replica's latest description of its keys. At most one goroutine
// waits for the replica, however many reports are asked for.
type keyCounts struct {
	mu      sync.Mutex
	latest  fsm.Stats
	counted chan struct{} // is closed when the count under way is done; nil if there is none
}

// get returns fresh counts, or the previous ones if the replica is busy.
func (k *keyCounts) get(replica Replica) fsm.Stats {
	select {
	case <-k.refresh(replica):
	case <-time.After(keyCountWait):
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.latest
}

func (k *keyCounts) refresh(replica Replica) <-chan struct{} {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.counted == nil {
		k.counted = make(chan struct{})
		go func() {
			stats := replica.Stats(time.Now().UnixMilli())
			k.mu.Lock()
			defer k.mu.Unlock()
			close(k.counted)
			k.latest, k.counted = stats, nil
		}()
	}
	return k.counted
}
