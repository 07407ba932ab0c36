package cluster

import (
	"log/slog"
	"strings"
	"sync"
	"time"
)

const (
	troubleGrace     = 2 * time.Second  // within which an election or a start is no news
	reminderInterval = 10 * time.Second // between log lines about the same wait
)

// trouble is why a node is not ready, as far as it knows.
type trouble struct {
	mu      sync.Mutex
	reason  string
	nextLog time.Time
}

// note records the reason, or that there is none, and logs one that lasts.
func (t *trouble) note(log *slog.Logger, err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if err == nil {
		t.reason = ""
		return
	}
	if t.reason == "" {
		t.nextLog = time.Now().Add(troubleGrace)
	}
	if t.reason = strings.ReplaceAll(err.Error(), "\n", "; "); time.Now().After(t.nextLog) {
		t.nextLog = time.Now().Add(reminderInterval)
		log.Warn("this node is not ready", "reason", t.reason)
	}
}

func (t *trouble) String() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.reason
}

// A tether tells those who wait without a deadline that the node has lost the cluster.
type tether struct {
	left func(since time.Time) time.Duration // of a request's patience

	mu      sync.Mutex
	slipped time.Time // zero while the node keeps up
	snapped chan struct{}
}

func newTether(left func(time.Time) time.Duration) *tether {
	return &tether{left: left, snapped: make(chan struct{})}
}

// note records whether the node keeps up.
func (t *tether) note(holds bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	switch {
	case holds && !t.slipped.IsZero():
		select {
		case <-t.snapped:
			t.snapped = make(chan struct{})
		default:
		}
		t.slipped = time.Time{}
	case !holds && t.slipped.IsZero():
		t.slipped = time.Now()
		go t.strain(t.slipped)
	}
}

// strain snaps the tether when a request from that moment would fail, unless it holds again.
func (t *tether) strain(since time.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.slipped.Equal(since) {
		return
	}
	if left := t.left(since); left > 0 {
		time.AfterFunc(left, func() { t.strain(since) })
	} else {
		close(t.snapped)
	}
}

// Adrift returns a channel that is closed once this node has been without the cluster
// for as long as a request would wait. It then hears of no more writes.
func (n *Node) Adrift() <-chan struct{} {
	n.tether.mu.Lock()
	defer n.tether.mu.Unlock()
	return n.tether.snapped
}
