package boards

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"strconv"
	"sync"
	"time"

	"github.com/tidwall/redcon"

	"github.com/zraft/zraft/server/internal/web"
)

const (
	maxStreamCount    = 1000
	mergeInterval     = 100 * time.Millisecond // the least between updates
	checkInterval     = time.Second            // the most between looks, so that an outage shows
	keepAliveInterval = 15 * time.Second       // the most between writes, for the sake of proxies
	writeTimeout      = 10 * time.Second
)

// A topic is what a stream shows.
type topic struct {
	db, board string
	group     string // or empty
	count     int
}

// A feed computes a topic's updates once, for all who watch it. It keeps only
// the latest, so a slow watcher skips some and holds nobody up.
type feed struct {
	watchers int // guarded by feeds.mu
	stop     context.CancelFunc

	mu      sync.Mutex
	update  update
	changed chan struct{} // closed when that is replaced
}

type update struct {
	event  []byte // nil until the first
	period int64  // the current one's number, or -1 if that is unknown
}

// since returns the events that bring a watcher from a period to this update.
func (u update) since(period int64) (text []byte) {
	const maxResets = 100 // more is another board of the same name
	for ended := period; period >= 0 && ended < u.period && u.period-period <= maxResets; ended++ {
		text = append(text, event("reset", map[string]int64{"ended": ended})...)
	}
	return append(text, u.event...)
}

func (f *feed) latest() (update, <-chan struct{}) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.update, f.changed
}

func (f *feed) publish(u update) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if !bytes.Equal(u.event, f.update.event) || u.period != f.update.period {
		close(f.changed)
		f.update, f.changed = u, make(chan struct{})
	}
}

type feeds struct {
	mu      sync.Mutex
	byTopic map[topic]*feed
}

// watch joins a topic's feed, or starts it with the given password.
func (a *API) watch(t topic, open func() (web.Session, error)) (f *feed, leave func(), err error) {
	all := &a.feeds
	all.mu.Lock()
	defer all.mu.Unlock()
	if f = all.byTopic[t]; f == nil {
		session, err := open()
		if err != nil {
			return nil, nil, err
		}
		ctx, stop := context.WithCancel(a.ctx)
		f = &feed{stop: stop, update: update{period: -1}, changed: make(chan struct{})}
		all.byTopic[t] = f
		go a.follow(ctx, t, f, session)
	}
	f.watchers++
	return f, func() {
		all.mu.Lock()
		defer all.mu.Unlock()
		if f.watchers--; f.watchers == 0 {
			f.stop()
			delete(all.byTopic, t)
		}
	}, nil
}

// follow looks again whenever this node has applied anything, from whichever node. It
// cannot tell when another shard has.
func (a *API) follow(ctx context.Context, t topic, f *feed, session web.Session) {
	defer session.Close()
	ticker := time.NewTicker(mergeInterval)
	defer ticker.Stop()
	var seen uint64
	for looked := (time.Time{}); ; {
		if applied := a.node.AppliedIndex(); applied != seen || len(a.node.Map().Shards) > 1 || time.Since(looked) >= checkInterval {
			seen, looked = applied, time.Now()
			f.publish(t.look(session))
		}
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return
		}
	}
}

func (t topic) look(session web.Session) update {
	top := []string{"LB.TOP", t.board, strconv.Itoa(t.count)}
	commands := [][]string{{"SELECT", t.db}, {"LB.INFO", t.board}, top}
	if t.group != "" {
		commands = append(commands[:2], append(top, "GROUP", t.group), []string{"LB.PERIODS", t.board, "GROUP", t.group})
	}
	replies, err := do(session, commands...)
	if err != nil {
		return update{event("problem", web.ProblemOf(err)), -1}
	}
	total, period := replies[1].MapGet("total").Int(), int64(-1)
	if periods := web.Items(replies[len(replies)-1]); t.group != "" && len(periods) > 0 {
		total = periods[0].MapGet("total").Int()
	}
	if number := replies[1].MapGet("period_number"); number.Type == redcon.Integer {
		period = number.Int()
	}
	return update{event("top", standings{records(replies[2]), &total}), period}
}

func event[T standings | web.Problem | map[string]int64](name string, data T) []byte {
	line, _ := json.Marshal(data) // which escapes line breaks, and cannot fail for these
	return fmt.Appendf(nil, "event: %s\ndata: %s\n\n", name, line)
}

func stream(r *request) error {
	count, err := strconv.Atoi(r.option("count", "10"))
	if err != nil || count < 1 || count > maxStreamCount {
		return web.Invalid(fmt.Sprintf("count must be between 1 and %d", maxStreamCount))
	}
	f, leave, err := r.api.watch(topic{r.option("db", "0"), r.board, r.query.Get("group"), count}, func() (web.Session, error) { return r.api.open(r.Request, r.query) })
	if err != nil {
		return err
	}
	defer leave()

	r.w.Header().Set("Content-Type", "text/event-stream")
	r.w.Header().Set("Cache-Control", "no-store")
	r.w.Header().Set("X-Accel-Buffering", "no")
	control := http.NewResponseController(r.w)
	_ = control.SetReadDeadline(time.Time{})
	send := func(text []byte) bool {
		_ = control.SetWriteDeadline(time.Now().Add(writeTimeout))
		_, err := r.w.Write(text)
		return err == nil && control.Flush() == nil
	}
	u, changed := f.latest()
	for text, period := u.event, u.period; send(text); {
		select {
		case <-changed:
			u, changed = f.latest()
			if text = u.since(period); u.period >= 0 {
				period = u.period
			}
		case <-time.After(keepAliveInterval):
			text = []byte(":\n\n")
		case <-r.Context().Done():
			return nil
		case <-r.api.ctx.Done():
			return nil
		}
	}
	return nil
}
