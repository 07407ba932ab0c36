package batch

import (
	"context"
	"sync"
	"sync/atomic"
	"time"
)

// A Mark is a moment, as an index of one shard's log. All that was acknowledged before the moment
// lies at or before the index. All that this node's queues are given after it lies after the index.
// That is how a SUBSCRIBE gets a place in the log without an entry, and without holding up its client.
type Mark struct {
	wanted time.Time
	found  chan struct{} // is closed once the rest is set
	index  uint64
	err    error
}

// Await reports whether the index could be found.
func (m *Mark) Await(ctx context.Context) bool {
	select {
	case <-m.found:
		return m.err == nil
	case <-ctx.Done():
		return false
	}
}

// Index is valid once Await has succeeded.
func (m *Mark) Index() uint64 { return m.index }

// A Marker finds the indexes of one shard's marks. It has one question to the leader in flight,
// and the next question serves all marks that are made meanwhile.
type Marker struct {
	find    func(wanted time.Time) (uint64, error)
	pending atomic.Pointer[Mark] // the latest, until it is found

	mu      sync.Mutex
	next    *Mark // which is yet to be asked for
	running bool
}

// Mark marks this moment, and does not block.
func (m *Marker) Mark() *Mark {
	mark := m.Reserve()
	m.Start()
	return mark
}

// Reserve is like Mark, but nothing is asked until Start or the next Mark.
func (m *Marker) Reserve() *Mark {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.next == nil {
		m.next = &Mark{wanted: time.Now(), found: make(chan struct{})}
		m.pending.Store(m.next)
	}
	return m.next
}

// Start begins to look for the reserved mark.
func (m *Marker) Start() {
	m.mu.Lock()
	defer m.mu.Unlock()
	if !m.running {
		m.running = true
		go m.run()
	}
}

func (m *Marker) run() {
	for mark := m.take(); mark != nil; mark = m.take() {
		mark.index, mark.err = m.find(mark.wanted)
		m.pending.CompareAndSwap(mark, nil)
		close(mark.found)
	}
}

func (m *Marker) take() *Mark {
	m.mu.Lock()
	defer m.mu.Unlock()
	mark := m.next
	m.next, m.running = nil, mark != nil
	return mark
}
