//go:build faults

package world

import (
	"errors"
	"fmt"
	"path/filepath"
	"time"

	"github.com/zraft/zraft/e2e/internal/history"
	"github.com/zraft/zraft/fsm"
)

// registers are clients of a few small sorted sets, whose history in each epoch must be linearizable.
type registers struct {
	*world
	histories []*history.History // by epoch
}

func newRegisters(w *world) *registers { return &registers{w, []*history.History{history.New()}} }

const registerClients = 6

func (r *registers) start() { r.runClients(registerClients, r.step) }

func (r *registers) mayLoseAllBut(*fsm.State) { r.histories = append(r.histories, history.New()) }

var errNewEpoch = errors.New("the answer came in a later epoch")

func (r *registers) step(c *client, number int) {
	kinds := []history.Kind{history.Score, history.Range, history.Add, history.Increment, history.Increment, history.Pop}
	if number%3 == 0 { // so that it is never stuck in a write while its node could serve stale data
		kinds = kinds[:2]
	}
	epoch, h := r.epoch, r.histories[r.epoch]
	ops := make([]history.Op, pick(c.rand, []int{1, 1, 1, 3}))
	commands := make([][]string, len(ops))
	for i := range ops {
		// Keys are retired as the run goes on, since each open operation on one doubles the work of checking it.
		first := h.Totals().Answered/200 + h.Totals().Open/3
		ops[i] = history.Op{
			Kind: pick(c.rand, kinds), Key: fmt.Sprint("set:", epoch, ":", first+c.rand.IntN(4)),
			Member: c.rand.IntN(history.Members), Score: 1 + c.rand.IntN(1000),
		}
		commands[i] = ops[i].Command()
	}
	sent := time.Now()
	for i, reply := range c.pipeline(nil, commands...) {
		if r.epoch != epoch {
			reply.broken = errNewEpoch
		}
		if !reply.unsent {
			h.Record(number, ops[i], sent, reply.Value, reply.broken)
		}
	}
}

func (r *registers) check() {
	c, last := r.newClient(), r.histories[r.epoch]
	for _, key := range last.Keys() {
		op, sent := history.Op{Kind: history.Range, Key: key}, time.Now()
		last.Record(registerClients, op, sent, c.insist(op.Command()...).Value, nil)
	}
	for _, h := range r.histories {
		if err := h.Check(filepath.Join(r.evidence, "history")); err != nil {
			r.fail("%v", err)
		}
	}
}
