package blocking

import (
	"context"
	"errors"
	"math"
	"time"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/number"
	"github.com/zraft/zraft/internal/resp"
)

const waitInterval = 20 * time.Millisecond // between counts of the replicas

// A Membership is the part of a cluster.Node that knows how far each member has come.
type Membership interface {
	Sync(context.Context) (uint64, error)
	Status() cluster.Status
	Members(context.Context) []cluster.Member
	Overview(context.Context) cluster.Overview
}

// Wait answers WAIT. An acknowledged write is on a majority already, so this only ever waits
// for more than that. Pause is nil in a transaction, where the command must not wait.
func (ws *Waiters) Wait(node Membership, pause func() Pause, w *resp.Writer, args [][]byte) error {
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

	count, err := replicaCounter(node, ws.router.Sharded())
	if err != nil {
		return err
	}
	replicas := count()
	if replicas < wanted && pause != nil {
		p := ws.begin(pause)
		defer p.Resume()
		for waiting := true; waiting && replicas < wanted; {
			select {
			case <-time.After(waitInterval):
				replicas = count()
			case <-expired:
				waiting = false
			case err := <-p.Unblocked:
				if waiting = false; err != nil {
					return err
				}
			case <-p.Gone:
				if waiting = false; p.Close() {
					return nil
				}
			}
		}
	}
	w.Int64(replicas)
	return nil
}

// replicaCounter returns a function that counts the other nodes that have all writes so far.
// With several shards, it gives the lowest count of any.
func replicaCounter(node Membership, sharded bool) (func() int64, error) {
	index, err := node.Sync(context.Background())
	if !sharded {
		self := node.Status().ID
		return func() int64 { return replicasAt(node.Members(context.Background()), self, index) }, err
	}
	goals := map[int]uint64{} // by first slot; a shard that splits off later has none
	for _, o := range node.Overview(context.Background()).Shards {
		for _, m := range o.Members {
			if m.Status != nil {
				goals[o.Slots.First] = max(goals[o.Slots.First], m.Status.CommitIndex)
			}
		}
	}
	return func() int64 {
		least := int64(math.MaxInt64)
		for _, o := range node.Overview(context.Background()).Shards {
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
