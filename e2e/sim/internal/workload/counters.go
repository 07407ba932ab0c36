//go:build faults

package workload

import (
	"bytes"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/zraft/zraft/e2e/sim/internal/deployment"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/slot"
)

const counterCount = 16

// CounterPattern matches the counters' keys, and no others.
const CounterPattern = "*:counter*"

// Counters are keys all over the slots, which clients increment. Each must count every acknowledged
// increment, and none that was refused. Only the operator can lower what a counter must have reached,
// and only as far as the docs allow for a recipe (losses.go).
type Counters struct {
	*Clients
	least    Floor
	sent     [counterCount]int // increments
	refused  [counterCount]int // of those
	counted  [counterCount]int // of those, the ones that were acknowledged
	undone   [counterCount]int // of those, the ones that the last restore has certainly undone
	restored Floor             // the lowest that any restore may have left
	open     []*Floor          // those of the backups that are being taken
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

// incrementOf returns a command that adds one to a counter. They are strings, sorted sets and hashes in turn.
func incrementOf(i int) []string {
	return [][]string{{"INCR", counterKeys[i]}, {"ZINCRBY", counterKeys[i], "1", "n"}, {"HINCRBY", counterKeys[i], "n", "1"}}[i%3]
}

func readOf(i int) []string {
	return [][]string{{"GET", counterKeys[i]}, {"ZSCORE", counterKeys[i], "n"}, {"HGET", counterKeys[i], "n"}}[i%3]
}

func newCounters(c *Clients) *Counters {
	s := &Counters{Clients: c}
	copy(s.restored[:], slices.Repeat([]int{math.MaxInt}, counterCount))
	return s
}

func (s *Counters) start() {
	s.runAlways(3, func(c *client, _ int) { s.increment(c, nil, s.draw()) })
	s.run(s.Rand.IntN(2), s.readStale)
	// A reader waits for no answer, so it also reaches a node that is paused or cut off.
	s.runAlways(1, func(*client, int) { s.running.Go(deployment.Pick(s.Rand, s.read, s.read, s.read, s.list)) })
}

// draw prefers a few counters, so that those change often.
func (s *Counters) draw() int {
	if s.OneIn(2) {
		return s.Rand.IntN(counterCount)
	}
	return deployment.Pick(s.Rand, 1, counterCount-2)
}

func (s *Counters) increment(c *client, m *deployment.Machine, i int) (ok bool) {
	epoch, before := s.epoch, s.least[i]
	s.sent[i]++
	r := c.pipeline(m, incrementOf(i))[0]
	if r.OK() {
		s.counted[i]++
	} else if !r.uncertain() {
		s.refused[i]++
	}
	if r.OK() && s.epoch == epoch {
		s.judge(i, before+1, r, "an increment through "+c.on.Name)
	}
	return r.OK()
}

// readStale watches a counter in one node's own copy, which must never go backwards.
func (s *Counters) readStale(c *client, _ int) {
	defer c.hangUp()
	i, last := s.draw(), 0
	for ok := c.do("READONLY").OK(); ok && !s.stopping && !s.OneIn(20); time.Sleep(s.UpTo(s.Timeouts(4))) {
		r := c.do(readOf(i)...)
		if ok = r.OK() && s.epoch == 0; ok { // after a loss, its node may yet have to apply that
			last = s.expect(i, last, s.sent[i]-s.refused[i], r, "a stale read through "+c.on.Name)
		}
	}
}

func (s *Counters) read() {
	i, m := s.draw(), deployment.Pick(s.Rand, s.Machines...)
	epoch, before := s.epoch, s.least[i]
	if r := s.Do(m, readOf(i)...); r.OK() && s.epoch == epoch {
		s.judge(i, before, r, "a read through "+m.Name)
	}
}

// list walks through all shards, and must meet each counter once.
func (s *Counters) list() {
	epoch, before, m := s.epoch, s.least, deployment.Pick(s.Rand, s.Machines...)
	r := s.Do(m, "KEYS", CounterPattern)
	if !r.OK() || s.epoch != epoch {
		return
	}
	found := map[string]int{}
	for _, key := range r.Texts() {
		found[key]++
	}
	for i, key := range counterKeys {
		if found[key] > 1 || found[key] == 0 && before[i] > 0 {
			s.Fail("KEYS through %s has counter %d %d times", m, i, found[key])
		}
	}
}

func (s *Counters) judge(i, least int, r Reply, how string) {
	if n := s.expect(i, least, s.sent[i]-s.refused[i]-s.undone[i], r, how); !s.restoring {
		s.least[i] = max(s.least[i], n)
	}
}

func (s *Counters) expect(i, least, most int, r Reply, how string) int {
	n, _ := strconv.Atoi(r.Text) // a missing key counts as zero
	if n < least || n > most {
		s.Fail("counter %d in slot %d should be from %d to %d, but %s gives %d", i, counterSlot(i), least, most, how, n)
	}
	return n
}

// AwaitAll returns once each counter has been incremented, and so every shard has served.
func (s *Counters) AwaitAll() {
	c := s.newClient()
	defer c.hangUp()
	for i := range counterCount {
		s.Await(fmt.Sprint("an increment of counter ", i), func() bool { return s.increment(c, s.readyNode(), i) || s.full(i) })
	}
}

// full reports whether a counter's shard serves, but refuses writes for its memory limit.
func (s *Counters) full(i int) bool {
	return s.MaxMemory > 0 && strings.HasPrefix(s.Do(s.readyNode(), "SET", counterKeys[i]+":room", "", "XX").Text, "OOM ")
}

// CheckCopy fails the run unless a cluster of its own holds counters that have reached a floor. They
// have no ceiling, since a copy that skips a split also runs the increments that the split refused.
func (s *Counters) CheckCopy(m *deployment.Machine, floor Floor, what string) {
	for i := range counterCount {
		s.expect(i, floor[i], math.MaxInt, s.Insist(m, readOf(i)...), what)
	}
}

// check has every node write to every shard.
func (s *Counters) check() {
	var checking sync.WaitGroup
	for _, m := range s.Machines {
		checking.Go(func() {
			for _, g := range s.Groups {
				key := slot.Tag(g.Machines[0].Status().Slots.First) + m.Name
				s.Insist(m, "DEL", key)
				s.Insist(m, "EXISTS", key)
			}
		})
	}
	for i := range counterCount {
		checking.Go(func() { s.judge(i, s.least[i], s.Insist(nil, readOf(i)...), "the last read") })
	}
	checking.Wait()
}

// valueIn returns what a node's state holds of a counter, which must be in its slots.
func (s *Counters) valueIn(state *fsm.State, i int) int {
	get := fsm.Op{Args: bytes.Fields([]byte(strings.Join(readOf(i), " ")))}.To(counterSlot(i)).By(state.Rules())
	replies, err := state.Query(fsm.Query{Ops: get.Append(nil), Stale: true})
	s.Must(err)
	text, err := replies[0].Bytes(100)
	s.Must(err)
	var length, n int
	_, _ = fmt.Sscanf(string(text), "$%d\r\n%d", &length, &n) // a missing key counts as zero
	return n
}
