//go:build faults

package workload

import "fmt"

// A queue has producers push jobs, and workers block to move them to another list. No job may be
// handed out twice, and in the last epoch, each that was acknowledged must end up in just one place.
type queue struct {
	*Clients
	jobs   int
	pushed byEpoch[[]string] // and acknowledged
	taken  map[string]bool
}

func newQueue(c *Clients) *queue { return &queue{Clients: c, taken: map[string]bool{}} }

func (q *queue) list(name string) string { return fmt.Sprintf("{queue%d}:%s", q.epoch, name) }

func (q *queue) start() {
	q.run(2, q.produce)
	q.run(2, q.work)
}

func (q *queue) produce(c *client, _ int) {
	q.jobs++
	pushed, job := q.pushed.at(q.epoch), fmt.Sprint(q.jobs)
	if c.do("LPUSH", q.list("waiting"), job).OK() {
		*pushed = append(*pushed, job)
	}
}

func (q *queue) work(c *client, _ int) {
	epoch := q.epoch
	r := c.do("BLMOVE", q.list("waiting"), q.list("taken"), "RIGHT", "RIGHT", fmt.Sprint(q.Timeouts(2).Seconds()))
	if r.broken != nil || r.Kind != '$' || q.epoch != epoch {
		return
	} else if q.taken[r.Text] {
		q.Fail("job %s went to two workers", r.Text)
	}
	q.taken[r.Text] = true
}

func (q *queue) check() {
	places := map[string]int{}
	const script = "return {redis.call('lrange', KEYS[1], 0, -1), redis.call('lrange', KEYS[2], 0, -1)}"
	for i, list := range q.Insist(nil, "EVAL_RO", script, "2", q.list("waiting"), q.list("taken")).Items {
		for _, job := range list.Texts() {
			if places[job]++; places[job] > 1 || i == 0 && q.taken[job] {
				q.Fail("job %s is in two places", job)
			}
		}
	}
	for _, job := range *q.pushed.at(q.epoch) {
		if places[job] == 0 {
			q.Fail("job %s is lost", job)
		}
	}
}
