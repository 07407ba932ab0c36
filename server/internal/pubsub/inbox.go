package pubsub

import (
	"context"
	"sync"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/fsm"
)

const perMessage = 128

// backlogLimit returns the bytes of messages that may wait to be matched, beside a budget.
func backlogLimit(budget int64) int { return int(min(max(budget/4, 32<<20), 64<<20)) }

func sizeOf(m fsm.Message) int { return perMessage + len(m.Channel) + len(m.Payload) }

// An inbox is the news that a hub has yet to hand out. The state machine waits only for
// its lock, and never for a pattern.
type inbox struct {
	wake  chan struct{}
	limit int

	mu        sync.Mutex
	listeners int
	news      []cluster.News
	bytes     int
	drained   chan struct{} // if anyone waits for that
}

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

func (in *inbox) addListeners(n int) {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.listeners += n
}

func (in *inbox) post(news cluster.News) {
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.listeners == 0 {
		return
	}
	if in.bytes > in.limit {
		in.news, in.bytes = gapsFor(in.news), 0
	}
	for _, m := range news.Messages {
		in.bytes += sizeOf(m)
	}
	in.news = append(in.news, news)
	signal(in.wake)
}

// gapsFor returns what stands for news that is thrown away: a gap in each shard's.
func gapsFor(lost []cluster.News) (gaps []cluster.News) {
	last := map[cluster.Group]uint64{}
	for _, news := range lost {
		last[news.From] = max(last[news.From], news.Index)
	}
	for from, index := range last {
		gaps = append(gaps, cluster.News{From: from, Index: index})
	}
	return gaps
}

// drain passes on all the news so far.
func (in *inbox) drain(handOut func(cluster.News)) {
	in.mu.Lock()
	all, drained := in.news, in.drained
	in.news, in.bytes, in.drained = nil, 0, nil
	in.mu.Unlock()
	for _, news := range all {
		handOut(news)
	}
	if drained != nil {
		close(drained)
	}
}

// await returns once all the news so far has been passed on.
func (in *inbox) await(ctx context.Context) error {
	in.mu.Lock()
	if in.drained == nil {
		in.drained = make(chan struct{})
	}
	drained := in.drained
	in.mu.Unlock()
	signal(in.wake)
	select {
	case <-drained:
		return nil
	case <-ctx.Done():
		return cluster.ErrUnavailable
	}
}
