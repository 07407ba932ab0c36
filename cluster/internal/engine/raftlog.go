package engine

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"
)

// repeatAfter is how long a warning from raft silences its repeats. Raft
// complains several times a second about a peer that is down.
const repeatAfter = time.Minute

// routine lists what raft calls an error though it is the normal course of things.
var routine = map[string]bool{
	"failed to get log":                         true, // it was trimmed, so a snapshot follows
	"failed to make requestVote RPC":            true,
	"failed to appendEntries to":                true, // failed heartbeats say the same
	"failed to take snapshot":                   true, // reported by whoever asked for it
	"peer has newer term, stopping replication": true,
}

// A raftSink passes raft's log to slog. Raft is talkative, so its errors
// become warnings and the rest debug lines.
type raftSink struct {
	log *slog.Logger

	mu   sync.Mutex
	last map[string]time.Time // by message, of which raft has a fixed set
}

func newRaftLogger(log *slog.Logger) hclog.Logger {
	logger := hclog.NewInterceptLogger(&hclog.LoggerOptions{Output: io.Discard, Level: hclog.Off})
	logger.RegisterSink(&raftSink{log: log.With("component", "raft"), last: map[string]time.Time{}})
	return logger
}

// Accept implements hclog.SinkAdapter.
func (s *raftSink) Accept(_ string, level hclog.Level, message string, args ...any) {
	slogLevel := slog.LevelDebug
	if level >= hclog.Error && !routine[message] && s.due(message) {
		slogLevel = slog.LevelWarn
	}
	if !s.log.Enabled(context.Background(), slogLevel) {
		return
	}
	var attrs []slog.Attr
	for ; len(args) >= 2; args = args[2:] {
		value := fmt.Sprint(args[1])
		if f, ok := args[1].(hclog.Format); ok && len(f) > 0 {
			value = fmt.Sprintf(fmt.Sprint(f[0]), f[1:]...)
		}
		attrs = append(attrs, slog.String(fmt.Sprint(args[0]), value))
	}
	s.log.LogAttrs(context.Background(), slogLevel, message, attrs...)
}

func (s *raftSink) due(message string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if time.Since(s.last[message]) < repeatAfter {
		return false
	}
	s.last[message] = time.Now()
	return true
}
