//go:build faults

package world

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/slot"
)

// counters are keys all over the slots, which clients increment. Each must count every acknowledged
// increment, and none that was refused. Unlike the other workloads, they go on from one epoch to the
// next, and so check that a recovery keeps what its survivor had.
type counters struct {
	*world
	all []counter
}

type counter struct {
	key         string
	least, most int
}

func newCounters(w *world) *counters {
	c := &counters{world: w, all: make([]counter, 24)}
	for i := range c.all {
		c.all[i].key = fmt.Sprint("counter:", i)
	}
	return c
}

func (s *counters) start() { s.runClients(3, s.step) }

func (s *counters) step(c *client, _ int) {
	k := &s.all[c.rand.IntN(len(s.all))]
	commands := [][]string{{"INCR", k.key}}
	if c.rand.IntN(200) == 0 { // which is large enough to enter the log in pieces
		commands = append(commands, []string{"SET", "{" + k.key + "}:large", strings.Repeat("x", 300<<10)}, []string{"DEL", "{" + k.key + "}:large"})
	}
	epoch, before := s.epoch, k.least
	k.most++
	switch r := c.pipeline(nil, commands...)[0]; {
	case r.ok() && s.epoch == epoch:
		n, _ := strconv.Atoi(r.Text)
		if n <= before || n > k.most {
			s.fail("%s was at least %d, and can be at most %d, but an increment through %s makes it %d", k.key, before, k.most, c.on.name, n)
		}
		k.least = max(k.least, n)
	case !r.ok() && !r.uncertain():
		k.most--
	}
}

func (s *counters) mayLoseAllBut(survivor *fsm.State) {
	for i, k := range s.all {
		if survivor.Slots().Has(slot.Of([]byte(k.key))) {
			s.all[i].least = min(k.least, s.valueIn(survivor, k.key))
		}
	}
}

func (s *counters) valueIn(state *fsm.State, key string) int {
	get := fsm.Op{Args: [][]byte{[]byte("GET"), []byte(key)}}.To(slot.Of([]byte(key)))
	replies, err := state.Query(fsm.Query{Ops: get.Append(nil), Stale: true})
	s.must(err)
	text, err := replies[0].Bytes(100)
	s.must(err)
	var length, n int
	_, _ = fmt.Sscanf(string(text), "$%d\r\n%d", &length, &n) // a missing key counts as zero
	return n
}

func (s *counters) check() {
	c := s.newClient()
	for _, k := range s.all {
		if n, _ := strconv.Atoi(c.insist("GET", k.key).Text); n < k.least || n > k.most {
			s.fail("%s ends at %d, and not between %d and %d", k.key, n, k.least, k.most)
		}
	}
}
