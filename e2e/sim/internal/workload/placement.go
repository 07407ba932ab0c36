//go:build faults

package workload

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/zraft/zraft/e2e/sim/internal/deployment"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/placement"
)

// The other workloads keep to database 0, and to what runs on any number of shards.
const (
	// ChangingDB is the database whose rule the operator changes.
	ChangingDB = 2
	// ProgramDB is that of a program which was written for one Redis.
	ProgramDB = 3
)

// Prefixes begin the keys of ChangingDB.
var Prefixes = []string{"a:", "b:"}

// in sends commands in a database. It returns their replies.
func (c *client) in(db int, commands ...[]string) []Reply {
	return c.pipeline(nil, slices.Concat([][]string{{"SELECT", strconv.Itoa(db)}}, commands)...)[1:]
}

// guests are keys that come and go, so that their database is often empty, and its rule can change. While
// one is there, every node must find it, and find it once.
type guests struct {
	*Clients
	made int
	left []string // that may still be there
}

func (g *guests) start() { g.run(1+g.Rand.IntN(2), g.step) }

func (g *guests) step(c *client, _ int) {
	g.made++
	epoch, key := g.epoch, fmt.Sprint(deployment.Pick(g.Rand, Prefixes...), g.made)
	set := c.in(ChangingDB, []string{"SET", key, "1"}, []string{"INCR", key})
	if set[0].OK() && set[1].OK() {
		c.hangUp()
		time.Sleep(g.UpTo(g.Timeouts(3)))
		r := c.in(ChangingDB, []string{"GET", key}, []string{"KEYS", key})
		if g.epoch == epoch && (set[1].Text != "2" || r[0].OK() && r[0].Text != "2" || r[1].OK() && len(r[1].Items) != 1) {
			g.Fail("%s was set to 1 and incremented to %s, and through %s it is %s, among the keys %s", key, set[1], c.on, r[0], r[1])
		}
	}
	keys := slices.Concat(g.left, []string{key})
	if g.left = nil; !c.in(ChangingDB, append([]string{"DEL"}, keys...))[0].OK() || set[0].uncertain() || set[1].uncertain() {
		g.left = append(g.left, keys...)
	}
	time.Sleep(g.UpTo(g.Timeouts(12)))
}

func (*guests) check() {}

// A program puts unrelated keys in one transaction or script. Once that has run, it must always run.
type program struct {
	*Clients
	ran byEpoch[bool]
}

func (p *program) start() {
	time.AfterFunc(p.UpTo(p.Duration/2), func() { p.run(1, p.step) })
}

func (p *program) step(c *client, _ int) {
	if c.connect(nil) != nil {
		return
	}
	epoch, ran, noticed := p.epoch, p.ran.at(p.epoch), c.on.Status().Level >= placement.Level
	mustRun := *ran
	replies := c.in(ProgramDB, deployment.Pick(p.Rand,
		[][]string{{"MULTI"}, {"INCR", "left"}, {"INCR", "right"}, {"EXEC"}},
		[][]string{{"EVAL", "return {redis.call('incr', 'left'), redis.call('incr', 'right')}", "0"}},
	)...)
	switch r := replies[len(replies)-1]; {
	case p.epoch != epoch:
	case r.OK() && r.Items[0].Text != r.Items[1].Text && p.epoch == 0:
		p.Fail("two keys that are only incremented together are %s", r)
	case r.OK():
		*ran = *ran || noticed
	case mustRun && strings.HasPrefix(r.Text, "CROSSSLOT") && c.on.Ready():
		p.Fail("a program that has run before gets, through %s: %s", c.on, r)
	}
}

func (*program) check() {}

// checkPlacement waits for all shards to have the same rules, and then each must hold only keys that those give it.
func (c *Clients) checkPlacement() {
	c.Await("all nodes to have the same rules of placement", func() bool {
		return deployment.All(c.Machines, func(m *deployment.Machine) bool {
			return m.Ready() && m.Node().State().Proposal() == nil && m.Node().State().Rules().Stamp() == c.Machines[0].Node().State().Rules().Stamp()
		})
	})
	for _, m := range c.Machines {
		state := m.Node().State()
		for _, db := range []int{ChangingDB, ProgramDB} {
			list := fsm.Op{DB: db, Args: [][]byte{[]byte("keys"), []byte("*")}}.To(state.Slots().First).By(state.Rules())
			replies, err := state.Query(fsm.Query{Ops: list.Append(nil), Stale: true})
			c.Must(err)
			text, err := replies[0].Bytes(1 << 20)
			c.Must(err)
			for i, line := range strings.Fields(string(text)) { // a count, and then lengths and names in turn
				if at := state.Rules().Slot(db, []byte(line)); i > 0 && i%2 == 0 && !state.Slots().Has(at) {
					c.Fail("%s holds %s in database %d, whose slot %d is another shard's", m, line, db, at)
				}
			}
		}
	}
}
