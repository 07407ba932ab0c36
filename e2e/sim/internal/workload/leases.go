//go:build faults

package workload

import (
	"fmt"
	"time"
)

// leases are keys that expire. One that a client has seen gone must never come back, through any
// node, whatever the clocks do.
type leases struct {
	*Clients
	taken int
	gone  byEpoch[[]string]
}

func (l *leases) start() { l.run(2, l.step) }

func (l *leases) step(c *client, _ int) {
	l.taken++
	epoch, gone, key, life := l.epoch, l.gone.at(l.epoch), fmt.Sprint("lease", l.taken), l.UpTo(l.Timeouts(2))
	if !c.do("SET", key, "held", "PX", fmt.Sprint(life.Milliseconds()+1)).OK() {
		return
	}
	time.Sleep(life)
	if r := c.do("EXISTS", key); r.OK() && r.Text == "0" {
		*gone = append(*gone, key)
	}
	if len(*gone) > 0 {
		key = (*gone)[max(len(*gone)-1-l.Rand.IntN(3), 0)]
		c.hangUp()
		if r := c.do("EXISTS", key); r.OK() && r.Text != "0" && l.epoch == epoch {
			l.Fail("%s has expired, and is back through %s", key, c.on)
		}
	}
}

func (l *leases) check() {
	if l.epoch == 0 && !l.FoundedAhead { // since a backup keeps the deadlines that a wrong clock gave
		l.Await("the leases to expire", func() bool { return len(l.Insist(nil, "KEYS", "lease*").Items) == 0 })
	}
}
