package peer

import (
	"context"
	"fmt"
	"sync"
)

// These are how many calls of one method may be under way to one node. Each has a connection. Clients
// can cause any number of some calls, and so cannot take the turns of the others.
const (
	maxCallsInGroup = 16
	MaxCallsToShard = 4
)

// noMethod stands for a download.
const noMethod Method = 0

// turns has calls wait, in order of arrival. The zero value is ready.
type turns struct {
	mu    sync.Mutex
	lines map[lineKey]*line
}

type lineKey struct {
	to     Target
	method Method
}

type line struct {
	underWay chan struct{} // has a token for each
	users    int           // those, and the ones that wait
}

// take waits for a turn, and returns what ends it.
func (t *turns) take(ctx context.Context, to Target, method Method) (done func(), err error) {
	key := lineKey{to, method}
	l := t.join(key)
	select {
	case l.underWay <- struct{}{}:
		return func() {
			<-l.underWay
			t.leave(key, l)
		}, nil
	case <-ctx.Done():
		t.leave(key, l)
		return nil, fmt.Errorf("%w: %w", ErrRefused, ctx.Err())
	}
}

func (t *turns) join(key lineKey) *line {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.lines == nil {
		t.lines = map[lineKey]*line{}
	}
	l := t.lines[key]
	if l == nil {
		limit := maxCallsInGroup
		if _, ok := key.to.inShard(); ok {
			limit = MaxCallsToShard
		}
		l = &line{underWay: make(chan struct{}, limit)}
		t.lines[key] = l
	}
	l.users++
	return l
}

func (t *turns) leave(key lineKey, l *line) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if l.users--; l.users == 0 {
		delete(t.lines, key)
	}
}
