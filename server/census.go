package server

import (
	"sync"
	"time"

	"github.com/zraft/zraft/fsm"
)

// censusWait is how long INFO and metrics wait for the data. They must answer
// while a slow command has it, which is when operators need them.
const censusWait = 200 * time.Millisecond

// A census is the latest description of the data.
type census struct {
	mu     sync.Mutex
	latest fsm.Stats
	taking chan struct{} // closed when the one under way is done; nil if there is none
}

// take returns fresh figures, or the last ones if the data is busy.
func (c *census) take(state *fsm.State) fsm.Stats {
	c.mu.Lock()
	done := c.taking
	if done == nil {
		done = make(chan struct{})
		c.taking = done
		go func() {
			defer close(done)
			stats := state.Stats(time.Now().UnixMilli())
			c.mu.Lock()
			defer c.mu.Unlock()
			c.latest, c.taking = stats, nil
		}()
	}
	c.mu.Unlock()
	select {
	case <-done:
	case <-time.After(censusWait):
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.latest
}

func (s *Server) dataStats() fsm.Stats { return s.census.take(s.node.State()) }
