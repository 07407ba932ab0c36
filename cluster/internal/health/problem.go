package health

import (
	"log/slog"
	"strings"
	"sync"
	"time"
)

const (
	problemGrace       = 2 * time.Second  // within which an election or a start is not worth a log line
	problemLogInterval = 10 * time.Second // between log lines about the same wait
)

// A Problem is why a node is not ready, as far as it knows.
type Problem struct {
	Log *slog.Logger

	mu      sync.Mutex
	reason  string
	nextLog time.Time
}

// Note records the reason, or that there is none, and logs one that lasts.
func (p *Problem) Note(err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if err == nil {
		p.reason = ""
		return
	}
	if p.reason == "" {
		p.nextLog = time.Now().Add(problemGrace)
	}
	p.reason = strings.ReplaceAll(err.Error(), "\n", "; ")
	if time.Now().After(p.nextLog) {
		p.nextLog = time.Now().Add(problemLogInterval)
		p.Log.Warn("this node is not ready", "reason", p.reason)
	}
}

// String returns the reason, which is empty if there is none.
func (p *Problem) String() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.reason
}
