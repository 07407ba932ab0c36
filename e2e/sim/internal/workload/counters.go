//go:build faults

package workload

import (
	"fmt"
	"math"
	"slices"
	"strconv"

	"github.com/zraft/zraft/e2e/sim/internal/deployment"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/slot"
)

const counterCount = 16

// Counters are keys all over the slots, which clients increment. Each must count every acknowledged
// increment, and none that was refused. Only the operator can lower what a counter must have reached,
// and only as far as the docs allow for a recipe (losses.go).
type Counters struct {
	*Clients
	least    Floor
	most     [counterCount]int
	restored Floor    // the lowest that any restore may have left
	open     []*Floor // those of the backups that are being taken
}

// A Floor has the lowest value that each counter may have.
type Floor [counterCount]int

func counterSlot(i int) int { return (2*i + 1) * slot.Count / (2 * counterCount) }

var counterKeys = func() (keys [counterCount]string) {
	for i := range keys {
		keys[i] = fmt.Sprintf("%s:counter%d", slot.Tag(counterSlot(i)), i)
	}
	return keys
}()

func newCounters(c *Clients) *Counters {
	s := &Counters{Clients: c}
	copy(s.restored[:], slices.Repeat([]int{math.MaxInt}, counterCount))
	return s
}

func (s *Counters) start() {
	s.runAlways(3, s.increment)
	// A reader waits for no answer, so it also reaches a node that is paused or cut off.
	s.runAlways(1, func(*client, int) { s.running.Go(s.read) })
}

// draw prefers a few counters, so that those change often.
func (s *Counters) draw() int {
	if s.OneIn(2) {
		return s.Rand.IntN(counterCount)
	}
	return deployment.Pick(s.Rand, 1, counterCount-2)
}

func (s *Counters) increment(c *client, _ int) {
	i := s.draw()
	epoch, before := s.epoch, s.least[i]
	s.most[i]++
	switch r := c.do("INCR", counterKeys[i]); {
	case r.OK() && s.epoch == epoch:
		s.judge(i, before+1, r, "an increment through "+c.on.Name)
	case !r.OK() && !r.uncertain():
		s.most[i]--
	}
}

func (s *Counters) read() {
	i, m := s.draw(), deployment.Pick(s.Rand, s.Machines...)
	epoch, before := s.epoch, s.least[i]
	if r := s.Do(m, "GET", counterKeys[i]); r.OK() && s.epoch == epoch {
		s.judge(i, before, r, "a read through "+m.Name)
	}
}

func (s *Counters) judge(i, least int, r Reply, how string) {
	if n := s.expect(i, least, r, how); !s.restoring {
		s.least[i] = max(s.least[i], n)
	}
}

func (s *Counters) expect(i, least int, r Reply, how string) int {
	n, _ := strconv.Atoi(r.Text) // a missing key counts as zero
	if n < least || n > s.most[i] {
		s.Fail("counter %d in slot %d should be from %d to %d, but %s gives %d", i, counterSlot(i), least, s.most[i], how, n)
	}
	return n
}

// AwaitAll returns once each counter has been read, and so every shard has served.
func (s *Counters) AwaitAll() {
	for _, key := range counterKeys {
		s.Insist(nil, "GET", key)
	}
}

// CheckCopy fails the run unless a cluster of its own holds counters that have reached a floor.
func (s *Counters) CheckCopy(m *deployment.Machine, floor Floor, what string) {
	for i, value := range s.Insist(m, append([]string{"MGET"}, counterKeys[:]...)...).Items {
		s.expect(i, floor[i], Reply{Value: value}, what)
	}
}

func (s *Counters) check() {
	for i, key := range counterKeys {
		s.expect(i, s.least[i], s.Insist(nil, "GET", key), "the last read")
	}
}

// valueIn returns what a node's state holds of a counter, which must be in its slots.
func (s *Counters) valueIn(state *fsm.State, i int) int {
	get := fsm.Op{Args: [][]byte{[]byte("GET"), []byte(counterKeys[i])}}.To(counterSlot(i))
	replies, err := state.Query(fsm.Query{Ops: get.Append(nil), Stale: true})
	s.Must(err)
	text, err := replies[0].Bytes(100)
	s.Must(err)
	var length, n int
	_, _ = fmt.Sscanf(string(text), "$%d\r\n%d", &length, &n) // a missing key counts as zero
	return n
}
