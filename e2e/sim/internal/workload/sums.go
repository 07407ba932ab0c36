//go:build faults

package workload

import (
	"fmt"
	"strconv"
)

// sums has each client add to its score on a board as a game server would. After any failure it sends
// the same ID again, to another node. Its sum must be exact.
type sums struct {
	*Clients
	boards byEpoch[board]
}

type board struct {
	created bool
	sums    [2]int
}

func (s *sums) start() { s.run(len(board{}.sums), s.submit) }

func (s *sums) submit(c *client, member int) {
	epoch, b, key := s.epoch, s.boards.at(s.epoch), fmt.Sprint("coins", s.epoch)
	if !b.created {
		b.created = c.do("LB.CREATE", key, "KEEP", "SUM", "DEDUP", "999999").OK()
		return
	}
	r := c.do("LB.SUBMIT", key, fmt.Sprint(member), "1", "ID", fmt.Sprint(member, ":", b.sums[member]))
	if !r.OK() || s.epoch != epoch {
		c.hangUp()
	} else if b.sums[member]++; len(r.Items) < 6 || r.Items[5].Text != strconv.Itoa(b.sums[member]) {
		s.Fail("a player has made %d submissions, and %s tells it %s", b.sums[member], c.on, r)
	}
}

func (*sums) check() {}
