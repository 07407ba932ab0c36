//go:build faults

package world

import (
	"fmt"

	"github.com/zraft/zraft/fsm"
)

// A queue has producers push jobs, and workers block to move them to another list. No job may be
// handed out twice, and in the last epoch, each that was acknowledged must end up in just one place.
type queue struct {
	*world
	made   int
	pushed []string // and acknowledged, in this epoch
	taken  map[string]bool
}

func newQueue(w *world) *queue { return &queue{world: w, taken: map[string]bool{}} }

func (q *queue) list(name string) string { return fmt.Sprintf("{queue%d}:%s", q.epoch, name) }

func (q *queue) start() {
	q.runClients(2, q.produce)
	q.runClients(2, q.work)
}

func (q *queue) mayLoseAllBut(*fsm.State) { q.pushed, q.taken = nil, map[string]bool{} }

func (q *queue) produce(c *client, _ int) {
	q.made++
	epoch, job := q.epoch, fmt.Sprint(q.made)
	if c.do("LPUSH", q.list("waiting"), job).ok() && q.epoch == epoch {
		q.pushed = append(q.pushed, job)
	}
}

func (q *queue) work(c *client, _ int) {
	epoch := q.epoch
	r := c.do("BLMOVE", q.list("waiting"), q.list("taken"), "RIGHT", "RIGHT", fmt.Sprint(q.electionTimeout.Seconds()))
	if r.broken != nil || r.Kind != '$' || q.epoch != epoch {
		return
	} else if q.taken[r.Text] {
		q.fail("job %s went to two workers", r.Text)
	}
	q.taken[r.Text] = true
}

func (q *queue) check() {
	reply := q.newClient().insist("EVAL_RO", "return {redis.call('lrange', KEYS[1], 0, -1), redis.call('lrange', KEYS[2], 0, -1)}", "2", q.list("waiting"), q.list("taken"))
	places := map[string]int{}
	for i, list := range reply.Items {
		for _, job := range list.Texts() {
			if places[job]++; places[job] > 1 || i == 0 && q.taken[job] {
				q.fail("job %s is in two places", job)
			}
		}
	}
	for _, job := range q.pushed {
		if places[job] == 0 {
			q.fail("job %s is lost", job)
		}
	}
}
