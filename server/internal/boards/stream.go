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

	"github.com/zraft/zraft/server/internal/web"
)

const (
	maxStreamCount = 1000
	mergeInterval  = 100 * time.Millisecond // the least between updates
	checkInterval  = time.Second            // the most between looks, so that an outage shows
	pulseInterval  = 15 * time.Second       // the most between writes, for the sake of proxies
	writeTimeout   = 10 * time.Second
)

// A topic is what a stream shows.
type topic struct {
	db, board string
	count     int
}

// A feed computes a topic's updates once, for all who watch it. It keeps only
// the latest, so a slow watcher skips some and holds nobody up.
type feed struct {
	watchers int // guarded by feeds.mu
	stop     context.CancelFunc

	mu      sync.Mutex
	event   []byte        // nil until the first
	changed chan struct{} // closed when event is replaced
}

func (f *feed) latest() ([]byte, <-chan struct{}) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.event, f.changed
}

func (f *feed) publish(event []byte) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if !bytes.Equal(event, f.event) {
		close(f.changed)
		f.event, f.changed = event, make(chan struct{})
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
		f = &feed{stop: stop, changed: make(chan struct{})}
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

// follow looks again whenever this node has applied anything, from whichever node.
func (a *API) follow(ctx context.Context, t topic, f *feed, session web.Session) {
	defer session.Close()
	ticker := time.NewTicker(mergeInterval)
	defer ticker.Stop()
	var seen uint64
	for looked := (time.Time{}); ; {
		if applied := a.node.AppliedIndex(); applied != seen || time.Since(looked) >= checkInterval {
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

func (t topic) look(session web.Session) []byte {
	replies, err := do(session, []string{"SELECT", t.db}, []string{"LB.INFO", t.board}, []string{"LB.TOP", t.board, strconv.Itoa(t.count)})
	if err != nil {
		return event("problem", web.ProblemOf(err))
	}
	total := replies[1].MapGet("total").Int()
	return event("top", standings{records(replies[2]), &total})
}

func event[T standings | web.Problem](name string, data T) []byte {
	line, _ := json.Marshal(data) // which escapes line breaks, and cannot fail for these
	return fmt.Appendf(nil, "event: %s\ndata: %s\n\n", name, line)
}

func stream(r *request) error {
	count, err := strconv.Atoi(r.option("count", "10"))
	if err != nil || count < 1 || count > maxStreamCount {
		return web.Invalid(fmt.Sprintf("count must be between 1 and %d", maxStreamCount))
	}
	f, leave, err := r.api.watch(topic{r.option("db", "0"), r.board, count}, func() (web.Session, error) { return r.api.open(r.Request, r.query) })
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
	for text, changed := f.latest(); send(text); {
		select {
		case <-changed:
			text, changed = f.latest()
		case <-time.After(pulseInterval):
			text = []byte(":\n\n")
		case <-r.Context().Done():
			return nil
		case <-r.api.ctx.Done():
			return nil
		}
	}
	return nil
}
