//go:build faults

package workload

import (
	"fmt"
	"strings"
	"time"

	"github.com/zraft/zraft/e2e/sim/internal/deployment"
)

// ballast makes the other clients' lives harder. It sends values that enter the log in pieces or reach
// the memory limit, scripts that take long, and pipelines that one entry cannot hold the work of.
type ballast struct {
	*Clients
	keys int
}

func (b *ballast) start() { b.run(1, b.step) }

func (b *ballast) step(c *client, _ int) {
	b.keys++
	key := fmt.Sprint("ballast", b.keys)
	if b.OneIn(2) {
		script := []string{"EVAL", "for i = 1, tonumber(ARGV[1]) do end return redis.call('del', KEYS[1])", "1", key, deployment.Pick(b.Rand, "1000", "30000")}
		c.pipeline(nil, script, script, []string{"EVAL_RO", "for i = 1, 60000 do end", "1", key}, script)
	} else {
		epoch, value := b.epoch, strings.Repeat("x", deployment.Pick(b.Rand, 5<<10, 70<<10, 300<<10, 600<<10))
		r := c.pipeline(nil, []string{"SET", key, value}, []string{"GET", key})
		if deployment.All(r, Reply.OK) && r[1].Text != value && b.epoch == epoch {
			b.Fail("%s was set to %d bytes, and has %d through %s", key, len(value), len(r[1].Text), c.on)
		}
		time.Sleep(b.UpTo(b.ElectionTimeout))
		for !c.do("DEL", key).OK() && !b.stopping {
			time.Sleep(b.ElectionTimeout)
		}
	}
	time.Sleep(b.UpTo(b.Timeouts(20)))
}

func (*ballast) check() {}
