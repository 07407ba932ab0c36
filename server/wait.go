package server

import (
	"context"
	"errors"
	"math"
	"time"

	"github.com/zraft/zraft/cluster"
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

	count, err := c.server.replicaCounter()
	if err != nil {
		return err
	}
	replicas := count()
	if replicas < wanted && !c.inExec {
		p := c.pause()
		defer p.resume()
		for waiting := true; waiting && replicas < wanted; {
			select {
			case <-time.After(waitInterval):
				replicas = count()
			case <-expired:
				waiting = false
			case err := <-p.unblocked:
				if waiting = false; err != nil {
					return err
				}
			case <-p.gone:
				waiting = false
				if c.conn.Abandon(); c.conn.HungUp() {
					return errAnswered
				}
			}
		}
	}
	c.out.Int64(replicas)
	return nil
}

// replicaCounter returns what counts the other nodes that have all writes so far.
func (s *Server) replicaCounter() (func() int64, error) {
	index, err := s.node.Sync(context.Background())
	if !s.router.Sharded() {
		self := s.node.Status().ID
		return func() int64 { return replicasAt(s.node.Members(context.Background()), self, index) }, err
	}
	goals := map[int]uint64{} // by first slot; a shard that splits off later has none
	for _, o := range s.node.Overview(context.Background()).Shards {
		for _, m := range o.Members {
			if m.Status != nil {
				goals[o.Slots.First] = max(goals[o.Slots.First], m.Status.CommitIndex)
			}
		}
	}
	return func() int64 {
		least := int64(math.MaxInt64)
		for _, o := range s.node.Overview(context.Background()).Shards {
			least = min(least, replicasAt(o.Members, o.Node, goals[o.Slots.First]))
		}
		return least
	}, err
}

// replicasAt counts the members but one that have applied the log up to index.
func replicasAt(members []cluster.Member, except string, index uint64) (n int64) {
	for _, m := range members {
		if m.ID != except && m.Status != nil && m.Status.AppliedIndex >= index {
			n++
		}
	}
	return n
}
