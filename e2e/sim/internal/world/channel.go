//go:build faults

package world

import (
	"errors"
	"fmt"
	"os"
	"strconv"

	"github.com/zraft/zraft/fsm"
)

// A channel has a script publish consecutive numbers. A subscriber may be disconnected at any time,
// but until then it must hear each number once, in order, from the first after it has subscribed.
type channel struct {
	*world
	sent int // the most numbers that can have been published in this epoch
}

func newChannel(w *world) *channel { return &channel{world: w} }

func (ch *channel) name() string { return fmt.Sprint("channel", ch.epoch) }

func (ch *channel) start() {
	ch.runClients(1, ch.publish)
	ch.runClients(2, ch.listen)
}

func (ch *channel) mayLoseAllBut(*fsm.State) { ch.sent = 0 }

func (ch *channel) publish(c *client, _ int) {
	ch.sent++
	c.do("EVAL", "return redis.call('publish', KEYS[1], redis.call('incr', KEYS[1]))", "1", ch.name())
}

func (ch *channel) listen(c *client, _ int) {
	defer c.hangUp()
	epoch := ch.epoch
	if !c.do("SUBSCRIBE", ch.name()).ok() {
		return
	}
	for last, latestFirst := 0, ch.sent+1; !ch.stopping && c.rand.IntN(200) > 0; {
		r := c.receive(ch.requestTimeout)
		if errors.Is(r.broken, os.ErrDeadlineExceeded) && c.reader.Buffered() == 0 {
			continue
		} else if !r.ok() || ch.epoch != epoch {
			return
		}
		n, _ := strconv.Atoi(r.Items[2].Text)
		if last == 0 && n > latestFirst || last != 0 && n != last+1 {
			ch.fail("a subscriber on %s, which was due %d at the latest, hears %d after %d", c.on.name, latestFirst, n, last)
		}
		last = n
	}
}

func (*channel) check() {}
