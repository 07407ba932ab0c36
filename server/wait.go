package server

import (
	"context"
	"errors"
	"math"
	"time"

	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/number"
)

const waitInterval = 20 * time.Millisecond // between counts of the replicas

// wait is WAIT. An acknowledged write is on a majority already, so this only
// ever waits for more than that.
func wait(c *session, args [][]byte) error {
	wanted, err := command.Int(args[0])
	if err != nil {
		return err
	}
	millis, ok := number.ParseInt(args[1])
	switch {
	case !ok:
		return errors.New("ERR timeout is not an integer or out of range")
	case millis < 0:
		return errors.New("ERR timeout is negative")
	case millis > math.MaxInt64-time.Now().UnixMilli():
		return errors.New("ERR timeout is out of range")
	}
	var expired <-chan time.Time
	if millis > 0 && millis < math.MaxInt64/int64(time.Millisecond) {
		expired = time.After(time.Duration(millis) * time.Millisecond)
	}

	index, err := c.server.node.Sync(context.Background())
	if err != nil {
		return err
	}
	replicas := c.server.replicasAt(index)
	if replicas < wanted && !c.executing {
		p := c.pause()
		defer p.resume()
		for waiting := true; waiting && replicas < wanted; {
			select {
			case <-time.After(waitInterval):
				replicas = c.server.replicasAt(index)
			case <-expired:
				waiting = false
			case err := <-p.unblocked:
				if waiting = false; err != nil {
					return err
				}
			case <-p.gone:
				c.closing, waiting = true, false
			}
		}
	}
	c.out.Int64(replicas)
	return nil
}

// replicasAt counts the other nodes that have applied the log up to index.
func (s *Server) replicasAt(index uint64) (n int64) {
	self := s.node.Status().ID
	for _, m := range s.node.Members(context.Background()) {
		if m.ID != self && m.Status != nil && m.Status.AppliedIndex >= index {
			n++
		}
	}
	return n
}
