//go:build faults

package workload

import (
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strconv"
	"time"

	"github.com/zraft/zraft/e2e/internal/history"
	"github.com/zraft/zraft/e2e/sim/internal/deployment"
)

// registers are clients of a few small sorted sets, whose history in each epoch must be linearizable.
type registers struct {
	*Clients
	histories map[int]*history.History // by epoch
}

func newRegisters(c *Clients) *registers { return &registers{c, map[int]*history.History{}} }

const registerClients = 6

var errNewEpoch = errors.New("the answer came in a later epoch")

func (r *registers) start() { r.run(registerClients, r.step) }

func (r *registers) history() *history.History {
	if r.histories[r.epoch] == nil {
		r.histories[r.epoch] = history.New()
	}
	return r.histories[r.epoch]
}

func (r *registers) draw(kinds ...history.Kind) history.Op {
	// Keys are retired as the run goes on, since each open operation on one doubles the work of checking it.
	first := r.history().Totals().Answered/200 + r.history().Totals().Open/3
	return history.Op{
		Kind: deployment.Pick(r.Rand, kinds...), Key: fmt.Sprint("set:", r.epoch, ":", first+r.Rand.IntN(3)),
		Member: r.Rand.IntN(history.Members), Score: 1 + r.Rand.IntN(1000),
	}
}

func (r *registers) step(c *client, number int) {
	kinds := []history.Kind{history.Score, history.Range, history.Add, history.Increment, history.Increment, history.Pop}
	if number%3 == 0 { // so that it is never stuck in a write while its node could serve stale data
		kinds = kinds[:2]
	} else if r.OneIn(6) {
		r.swap(c, number)
		return
	}
	ops := make([]history.Op, deployment.Pick(r.Rand, 1, 1, 1, 3))
	commands := make([][]string, len(ops))
	for i := range ops {
		ops[i] = r.draw(kinds...)
		commands[i] = ops[i].Command()
	}
	record := r.recorder(number)
	for i, reply := range c.pipeline(nil, commands...) {
		record(ops[i], reply)
	}
}

// recorder returns what notes the outcome of operations that are sent now.
func (r *registers) recorder(client int) func(history.Op, Reply) {
	epoch, h, sent := r.epoch, r.history(), time.Now()
	return func(op history.Op, reply Reply) {
		if r.epoch != epoch {
			reply.broken = errNewEpoch
		}
		if !reply.unsent {
			h.Record(client, op, sent, reply.Value, reply.broken)
		}
	}
}

// swap sets a score in a transaction, if the set is as the client has seen it.
func (r *registers) swap(c *client, number int) {
	epoch, op := r.epoch, r.draw(history.Score)
	seen := c.pipeline(nil, []string{"WATCH", op.Key}, op.Command())
	if !deployment.All(seen, Reply.OK) || r.epoch != epoch {
		c.hangUp()
		return
	}
	op.Kind = history.Swap
	op.Old, _ = strconv.Atoi(seen[1].Text)
	record := r.recorder(number)
	switch reply := c.pipeline(nil, []string{"MULTI"}, op.Command(), []string{"EXEC"})[2]; {
	case !reply.OK():
		record(op, reply)
	case reply.Kind == '*': // or else it lost the race, and did nothing
		record(op, Reply{Value: reply.Items[0]})
	}
}

func (r *registers) check() {
	for _, key := range r.history().Keys() {
		op := history.Op{Kind: history.Range, Key: key}
		r.recorder(registerClients)(op, r.Insist(nil, op.Command()...))
	}
	for _, epoch := range slices.Sorted(maps.Keys(r.histories)) {
		if err := r.histories[epoch].Check(filepath.Join(r.Evidence, "history")); err != nil {
			r.Fail("%v", err)
		}
	}
}
