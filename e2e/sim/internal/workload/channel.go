//go:build faults

package workload

import (
	"errors"
	"fmt"
	"os"
	"strconv"
)

// A channel has a script publish consecutive numbers. A subscriber may be disconnected at any time,
// but until then it must hear each number once, in order, from the first after it has subscribed.
type channel struct {
	*Clients
	progress byEpoch[published]
}

type published struct{ sent, acknowledged int }

func newChannel(c *Clients) *channel { return &channel{Clients: c} }

func (ch *channel) name() string { return fmt.Sprint("channel", ch.epoch) }

func (ch *channel) start() {
	ch.run(1, ch.publish)
	ch.run(2, ch.listen)
}

func (ch *channel) publish(c *client, _ int) {
	p := ch.progress.at(ch.epoch)
	p.sent++
	if r := c.do("EVAL", "local n = redis.call('incr', KEYS[1]) redis.call('publish', KEYS[1], n) return n", "1", ch.name()); r.OK() {
		p.acknowledged, _ = strconv.Atoi(r.Text)
	}
}

func (ch *channel) listen(c *client, _ int) {
	defer c.hangUp()
	epoch, p := ch.epoch, ch.progress.at(ch.epoch)
	if !c.do("SUBSCRIBE", ch.name()).OK() {
		return
	}
	last, latestFirst := 0, p.sent+1
	// hear takes one message if there is one, and reports whether the subscription goes on.
	hear := func() bool {
		r := c.receive(ch.Timeouts(2))
		if !r.OK() || ch.epoch != epoch {
			return ch.epoch == epoch && errors.Is(r.broken, os.ErrDeadlineExceeded) && c.reader.Buffered() == 0
		}
		n, _ := strconv.Atoi(r.Items[2].Text)
		if last == 0 && n > latestFirst || last != 0 && n != last+1 {
			ch.Fail("a subscriber on %s, which was due %d at the latest, hears %d after %d", c.on, latestFirst, n, last)
		}
		last = n
		return true
	}
	for !ch.stopping {
		if !hear() || ch.OneIn(100) {
			return
		}
	}
	ch.Await("a subscriber on "+c.on.Name+" to hear the last messages", func() bool {
		for heard := -1; heard < last && p.acknowledged > max(last, latestFirst-1); {
			if heard = last; !hear() {
				return true
			}
		}
		return p.acknowledged <= max(last, latestFirst-1)
	})
}

func (*channel) check() {}
