package pubsub

import (
	"cmp"
	"slices"
	"sync"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/fsm"
)

const (
	maxBacklogBytes = 64 << 20 // of messages that wait to be matched
	perMessage      = 96
)

func sizeOf(m fsm.Message) int { return perMessage + len(m.Channel) + len(m.Payload) }

// An arrival is news, and its number among all.
type arrival struct {
	cluster.News
	number uint64
}

// An inbox is what a hub has yet to deal with. The state machine waits only for its lock, and
// never for a pattern or a mark.
type inbox struct {
	mark func() *cluster.Mark
	wake chan struct{}

	mu        sync.Mutex
	listeners int
	news      map[cluster.Group][]arrival
	arrivals  uint64
	bytes     int // of the news
	gaps      int // among the news
	changes   []*change
}

func newInbox(mark func() *cluster.Mark) *inbox {
	return &inbox{mark: mark, wake: make(chan struct{}, 1), news: map[cluster.Group][]arrival{}}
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
	if in.bytes > maxBacklogBytes {
		clear(in.news)
		in.bytes, in.gaps, news = 0, 0, cluster.News{} // a gap that no mark covers
	}
	in.arrivals++
	in.news[news.From] = append(in.news[news.From], arrival{news, in.arrivals})
	in.tally(news, 1)
	signal(in.wake)
}

func (in *inbox) tally(news cluster.News, sign int) {
	if news.Messages == nil {
		in.gaps += sign
	}
	for _, m := range news.Messages {
		in.bytes += sign * sizeOf(m)
	}
}

// file puts a change in line. No news can come between its mark and that.
func (in *inbox) file(c *change, marked bool) {
	in.mu.Lock()
	defer in.mu.Unlock()
	if marked {
		c.mark = in.mark()
	}
	c.after, in.changes = in.arrivals, append(in.changes, c)
	signal(in.wake)
}

// next takes the first change, if there is one, and the news that came before it.
func (in *inbox) next() (earlier []arrival, first *change) {
	in.mu.Lock()
	defer in.mu.Unlock()
	if len(in.changes) > 0 {
		first = in.changes[0]
		in.changes[0], in.changes = nil, in.changes[1:]
	}
	return in.take(func(a arrival) bool { return first == nil || a.number <= first.after }), first
}

// takeCovered takes the news that lies before a mark.
func (in *inbox) takeCovered(mark *cluster.Mark) []arrival {
	in.mu.Lock()
	defer in.mu.Unlock()
	return in.take(func(a arrival) bool { return mark.Covers(a.News) })
}

// take removes each shard's news for as long as it is due, and returns all that in order of arrival.
func (in *inbox) take(due func(arrival) bool) (taken []arrival) {
	for from, news := range in.news {
		n := 0
		for ; n < len(news) && due(news[n]); n++ {
			in.tally(news[n].News, -1)
		}
		taken = append(taken, news[:n]...)
		clear(news[:n])
		in.news[from] = news[n:]
	}
	slices.SortFunc(taken, func(a, b arrival) int { return cmp.Compare(a.number, b.number) })
	return taken
}

// hasGap reports whether any of the news says that messages are missing.
func (in *inbox) hasGap() bool {
	in.mu.Lock()
	defer in.mu.Unlock()
	return in.gaps > 0
}
