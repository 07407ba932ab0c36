package events

import (
	"context"
	"errors"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/view"
	"github.com/zraft/zraft/cluster/internal/wait"
	"github.com/zraft/zraft/fsm"
)

// Shard is the shard whose events a Follower follows.
type Shard interface {
	Leader() *view.View
	// Cluster returns the ID of the group whose leader answered last.
	Cluster() string
	// Distance returns about how long it takes to connect to the leader and get an answer.
	Distance() time.Duration
	Call(ctx context.Context, leader peer.Target, method peer.Method, body []byte) ([]byte, error)
}

// Config configures a Follower. Its functions are called for one event at a time, and must not block.
type Config struct {
	Shard         Shard
	Watchers      *KeyWatchers
	Subscriptions *Subscriptions
	Timeout       func(size int) time.Duration // of a call of that size

	// The shard's own log begins after the index Since, in the group with the ID Cluster.
	Cluster string
	Since   uint64
	// AwaitParent may block. It returns once the events from before the shard split off have been
	// passed on, or reports that they could not be.
	AwaitParent func() bool

	// Filled and Published are given nil if the follower may have missed some.
	Filled    func([]fsm.Key)
	Published func(index uint64, messages []fsm.Message)
}

// NewLog stands for the index of what may have been missed when a shard passes to another group. The
// indexes of two groups cannot be compared, so it lies after all that anyone has been given.
const NewLog = math.MaxUint64

// A Follower passes on the events of one other shard.
type Follower struct {
	cfg      Config
	ctx      context.Context
	id       uint64
	begun    sync.Once  // see begin
	fetching sync.Mutex // lets one page serve all who are catching up

	mu      sync.Mutex
	cluster string   // whose log the cursor is an index of
	cursor  uint64   // the events up to here have been passed on
	used    bool     // some index of that log has been given out
	skipped uint64   // see Skip
	fetches []*fetch // that are under way
}

// A fetch is a request for a page.
type fetch struct {
	filter filter
	held   bool
	cancel context.CancelFunc
	done   chan struct{} // is closed once its page has been passed on, or never will be
}

// NewFollower returns a follower whose work ends with ctx.
func NewFollower(ctx context.Context, cfg Config) *Follower {
	return &Follower{cfg: cfg, ctx: ctx, id: rand.Uint64(), cluster: cfg.Cluster, cursor: cfg.Since}
}

// Run keeps a request open with the shard's leader.
func (f *Follower) Run() {
	for f.begin(); f.ctx.Err() == nil; {
		if v := f.cfg.Shard.Leader(); !v.Known() {
			<-v.Ctx.Done()
		} else if _, err := f.fetch(v, f.cfg.Timeout(0)); err != nil && !errors.Is(err, context.Canceled) {
			v.Pause(wait.Retry)
		}
	}
}

// begin lets what was published before the shard split off come first, or else reports it as missed.
func (f *Follower) begin() {
	f.begun.Do(func() {
		if !f.cfg.AwaitParent() {
			f.cfg.Published(f.cfg.Since, nil)
		}
	})
}

// fetch gets one page and passes it on.
func (f *Follower) fetch(v *view.View, hold time.Duration) (more bool, err error) {
	cluster := f.cfg.Shard.Cluster()
	withKeys, until := f.cfg.Watchers.wanted()
	ctx, cancel := context.WithTimeout(f.ctx, hold+f.cfg.Timeout(maxLogBytes))
	defer cancel()
	// A leader that steps down still answers, and says how far its events go.
	grace := max(100*time.Millisecond, f.cfg.Shard.Distance())
	defer context.AfterFunc(v.Ctx, func() { time.AfterFunc(grace, cancel) })()
	defer context.AfterFunc(until, cancel)()
	this := &fetch{held: hold > 0, cancel: cancel, done: make(chan struct{})}
	defer f.track(this)()
	p, err := f.ask(ctx, v, Request{f.cursorIn(cluster), withKeys, hold, f.id, this.filter})
	if err != nil {
		return true, err
	} else if until.Err() != nil { // the page may lack a key that is now waited for
		return true, until.Err()
	}
	f.deliver(cluster, p)
	return p.more, nil
}

// track gives a fetch its filter, and returns what ends it.
func (f *Follower) track(this *fetch) (end func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	this.filter, f.fetches = f.cfg.Subscriptions.filter(), append(f.fetches, this)
	return func() {
		f.mu.Lock()
		defer f.mu.Unlock()
		f.fetches = slices.DeleteFunc(f.fetches, func(other *fetch) bool { return other == this })
		close(this.done)
	}
}

// endFetchesBefore returns once no page can come that was asked for with an older filter. The leader has
// been told to answer those. One that it still holds after so long has arrived late, and is given up.
func (f *Follower) endFetchesBefore(version uint64, patience time.Duration) {
	f.mu.Lock()
	fetches := slices.Clone(f.fetches)
	f.mu.Unlock()
	for _, old := range fetches {
		if !old.filter.narrow || old.filter.version >= version {
			continue
		} else if old.held || patience == 0 {
			defer time.AfterFunc(patience, old.cancel).Stop()
		}
		<-old.done
	}
}

func (f *Follower) ask(ctx context.Context, v *view.View, r Request) (page, error) {
	body, err := f.cfg.Shard.Call(ctx, v.Leader, peer.Events, r.encode())
	if err != nil {
		return page{}, err
	}
	return decodePage(body)
}

// cursorIn returns the cursor, which starts again if the shard has passed to another group.
func (f *Follower) cursorIn(cluster string) uint64 {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.cluster != "" && f.cluster != cluster {
		if f.cursor, f.skipped = 0, 0; f.used {
			f.cfg.Published(NewLog, nil)
		}
	}
	f.cluster, f.used = cluster, true
	return f.cursor
}

// deliver passes on what is new in a page.
func (f *Follower) deliver(cluster string, p page) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if cluster != f.cluster {
		return
	}
	if p.lostKeys > f.cursor {
		f.cfg.Filled(nil)
	}
	if p.lostMessages > f.cursor {
		f.cfg.Published(p.lostMessages, nil)
	}
	for _, e := range p.events {
		if e.Index > f.cursor && len(e.Keys) > 0 {
			f.cfg.Filled(e.Keys)
		}
		switch {
		case e.Index <= f.cursor || len(e.Messages) == 0:
		case e.Index <= f.skipped:
			f.cfg.Published(e.Index, nil)
		default:
			f.cfg.Published(e.Index, e.Messages)
		}
	}
	if f.cursor = max(f.cursor, p.through); !p.more {
		f.skipped = 0
	}
}

func (f *Follower) position() (cluster string, cursor uint64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.cluster, f.cursor
}

// Reached reports whether the events of the shard's present group have been passed on up to an index.
func (f *Follower) Reached(index uint64) bool {
	cluster, cursor := f.position()
	return cluster == f.cfg.Shard.Cluster() && cursor >= index
}

// CatchUp passes on the events up to an index that the shard has acknowledged, and reports
// whether it could.
func (f *Follower) CatchUp(index uint64) bool {
	f.begin()
	up := f.whileShardIsUp(func(v *view.View) (bool, error) {
		f.fetching.Lock()
		defer f.fetching.Unlock()
		if f.Reached(index) {
			return false, nil
		} else if err := v.Ctx.Err(); err != nil {
			return true, err
		}
		return f.fetch(v, 0)
	})
	_, cursor := f.position()
	return up || cursor >= index
}

// Skip has the messages up to an index reported as missed, in place of passing them on late. It does
// not move the cursor, since the shard may by now be another group, whose log is shorter.
func (f *Follower) Skip(index uint64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.skipped = max(f.skipped, index)
}

// Latest returns an index that covers all that the shard has acknowledged, unless that is down, and all
// that has been passed on. After it, no message is left out that the present subscriptions are for.
func (f *Follower) Latest() uint64 {
	var (
		p        page
		patience time.Duration
		cluster  string
	)
	wanted := filter{version: f.cfg.Subscriptions.filter().version}
	if f.whileShardIsUp(func(v *view.View) (_ bool, err error) {
		ctx, cancel := context.WithTimeout(v.Ctx, f.cfg.Timeout(0))
		defer cancel()
		cluster = f.cfg.Shard.Cluster()
		f.cursorIn(cluster)
		p, err = f.ask(ctx, v, Request{After: math.MaxInt64, follower: f.id, filter: wanted}) // which gets no events
		return false, err
	}) {
		patience = wait.Retry + f.cfg.Shard.Distance()
	}
	f.endFetchesBefore(wanted.version, patience)
	now, _ := f.position()
	if now != cluster {
		p.through = 0 // of another log
	}
	return max(p.through, f.cursorIn(now))
}

// whileShardIsUp tries one leader after another until there is no more to do, and reports
// whether it got there. Any progress shows that the shard is up, however slow it is.
func (f *Follower) whileShardIsUp(try func(*view.View) (more bool, err error)) bool {
	began, timeout := time.Now(), f.cfg.Timeout(0)
	for v := f.cfg.Shard.Leader(); f.ctx.Err() == nil && time.Since(began) < timeout; v = f.cfg.Shard.Leader() {
		if !v.Known() && time.Since(v.Began) > timeout {
			break
		} else if v.Known() {
			if more, err := try(v); err == nil && !more {
				return true
			} else if err == nil {
				began = time.Now()
				continue
			}
		}
		v.Pause(wait.Retry)
	}
	return false
}
