package events

import (
	"context"
	"sync"
	"time"
)

// watchLinger is how long keys are still fetched after the last watcher has left. It spares a
// worker that blocks again and again the cost of beginning anew.
const watchLinger = 10 * time.Second

// KeyWatchers counts the clients of a node that wait for a key of another shard. Followers
// fetch filled keys only while there are any. The zero value is ready.
type KeyWatchers struct {
	mu       sync.Mutex
	count    int
	lastLeft time.Time
	unwanted context.Context // ends when a watcher comes
	want     context.CancelFunc
}

// Add has followers pass on every key that is filled from now until stop is called.
func (w *KeyWatchers) Add() (stop func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.count++
	if w.want != nil {
		w.want()
		w.unwanted, w.want = nil, nil
	}
	return func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		w.count, w.lastLeft = w.count-1, time.Now()
	}
}

// wanted reports whether keys are wanted. If they are not, the context ends when they come to be.
func (w *KeyWatchers) wanted() (_ bool, until context.Context) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.count > 0 || time.Since(w.lastLeft) < watchLinger {
		return true, context.Background()
	} else if w.want == nil {
		w.unwanted, w.want = context.WithCancel(context.Background())
	}
	return false, w.unwanted
}
