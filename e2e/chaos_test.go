package e2e

import (
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/zraft/zraft/e2e/internal/history"
	"github.com/zraft/zraft/e2e/internal/rig"
	"github.com/zraft/zraft/internal/resp/resptest"
)

var (
	chaosSeeds = flag.Int("chaos.seeds", 3, "how many schedules of faults to run")
	chaosSteps = flag.Int("chaos.steps", 12, "faults in each schedule")
)

// failuresDir keeps the history, its picture and the nodes' logs of a run that fails.
const failuresDir = "../chaos-failures"

// A chaos is one run: a cluster, its clients, and a seeded schedule of mishaps.
// The seed fixes the choices, though not the timing.
type chaos struct {
	*rig.Cluster
	t           *testing.T
	seed        uint64
	rand        *rand.Rand
	network     *rig.Network
	history     *history.History
	killed      map[*rig.Process]bool
	leavers     []*rig.Node // were asked to leave, and rejoin only when they are started again
	stopped     atomic.Bool
	faults      int
	mixed       bool   // of releases, with the level held
	old         string // the earlier of those
	historyOnly bool   // there are no clients that judge for themselves

	live   []*rig.Node   // those that have been started, on which mishaps fall
	unborn [][]*rig.Node // groups that are yet to become shards
	tag    string        // keeps the keys of one command in a slot
}

// newChaos lays out a cluster, and so many groups that will split it during the run.
func newChaos(t *testing.T, seed uint64, splits int) *chaos {
	c := &chaos{t: t, seed: seed, rand: rand.New(rand.NewPCG(seed, 0)), history: history.New(), killed: map[*rig.Process]bool{}}
	c.Cluster = rig.NewCluster(t, breakable(), 3+2*int(seed%2)*(1-splits/2), "--snapshot-bytes=8KiB", "--request-timeout=700ms", "--election-timeout=150ms",
		"--max-memory=4MiB")
	// As if its timers ran slow: it goes on leading long after it is replaced.
	c.Nodes[0].Flags = append(c.Nodes[0].Flags, "--election-timeout=600ms")
	// Its clients are among those whose history is checked.
	if seed%4 >= 2 {
		replica := c.Add()
		replica.Flags = append(replica.Flags, "--non-voter")
	}
	c.live, c.tag = slices.Clone(c.Nodes), fmt.Sprintf("{%d}", seed)
	for range splits {
		c.unborn = append(c.unborn, c.AddShard(3))
	}
	c.network = c.Proxied()
	return c
}

// mixReleases has the run begin in the middle of an upgrade, from either earlier release.
func (c *chaos) mixReleases() {
	fromFirst := c.rand.IntN(2) == 0
	if c.mixed, c.old = true, secondRelease(); fromFirst {
		c.old = released()
	}
	for i, node := range c.live {
		if fromFirst { // Holding would have the second release found a cluster at level 1. It is spared by --level-delay.
			node.Env = []string{"ZRAFT_HOLD_LEVEL=true"} // which, unlike a flag, the first release ignores
		}
		if i == 1 || c.rand.IntN(2) == 0 {
			node.Binary = c.old
		}
	}
}

// finishUpgrade replaces the old nodes, so that the level rises among the faults that follow.
func (c *chaos) finishUpgrade() {
	c.mixed = false
	for _, node := range c.live {
		restart := c.crash(node)
		node.Binary, node.Env = breakable(), []string{"ZRAFT_LEVEL_DELAY=100ms"}
		restart()
		c.pass(100)
	}
}

// split starts the next group.
func (c *chaos) split() {
	start(c.unborn[0]...)
	c.live, c.unborn, c.faults = append(c.live, c.unborn[0]...), c.unborn[1:], c.faults+1
}

// run lets the mishaps happen, two at a time, and returns the verdict.
func (c *chaos) run(steps int, names []string, evidence string) error {
	start(c.live...)
	for _, node := range c.live {
		node.AwaitReady()
	}
	rig.Until(c.t, "a board", func() bool {
		return c.Nodes[0].Connect().Do("LB.CREATE", c.tag+"coins", "KEEP", "SUM", "DEDUP", "999999").Text == "OK"
	})
	var clients sync.WaitGroup
	defer clients.Wait()
	defer c.stopped.Store(true)
	for i := range 3 * len(c.Nodes) {
		clients.Go((&chaosClient{chaos: c, number: i, node: c.Nodes[i/3], rand: rand.New(rand.NewPCG(c.seed, uint64(i+1))), readOnly: i%3 == 0}).run)
	}
	finish := func() {}
	if !c.historyOnly {
		finish = c.startJudges(&clients)
	}
	c.awaitAnswers()
	for step := range steps / 2 {
		if c.mixed && step == steps/3 {
			c.finishUpgrade()
		}
		var mends []func()
		for range 2 {
			// The last chances are certain ones. Groups may start together.
			for len(c.unborn) > 0 && (c.rand.IntN(4) == 0 || step >= steps/2-2) {
				c.split()
			}
			if mend := mishaps[names[c.rand.IntN(len(names))]](c); mend != nil {
				mends, c.faults = append(mends, mend), c.faults+1
			}
			c.pass(400)
		}
		for _, mend := range mends {
			mend()
			c.pass(300)
		}
	}
	c.awaitAnswers()
	c.stopped.Store(true)
	clients.Wait()

	// Every node must come right by itself, and hold what was acknowledged.
	for _, node := range c.Nodes {
		rig.Until(c.t, node.String()+" to be ready", func() bool {
			status, body, _ := node.Get("/readyz")
			if slices.Contains(c.leavers, node) && strings.Contains(body, "was removed") {
				c.crash(node)()
			}
			return status == http.StatusOK
		})
	}
	finish()
	c.readEverything()
	c.AwaitEqual()
	return c.history.Check(evidence)
}

// startJudges starts the clients that check their own replies, and returns their last check.
func (c *chaos) startJudges(clients *sync.WaitGroup) (finish func()) {
	scorers := []*chaosScorer{{chaos: c, member: "player0"}, {chaos: c, member: "player1", next: 1}}
	heavy, queue := &chaosHeavy{chaos: c, rand: rand.New(rand.NewPCG(c.seed, 1000))}, &chaosQueue{chaos: c, sharded: len(c.unborn) > 0}
	for _, run := range []func(){scorers[0].run, scorers[1].run, heavy.run} {
		clients.Go(run)
	}
	queue.start(clients)
	return func() {
		for _, finish := range []func(){heavy.finish, queue.finish, scorers[0].finish, scorers[1].finish} {
			finish()
		}
	}
}

// awaitAnswers insists that clients get through. Among the mishaps they may never have the chance.
func (c *chaos) awaitAnswers() {
	goal := c.history.Totals().Answered + 100
	rig.Until(c.t, "operations to be answered", func() bool { return c.history.Totals().Answered >= goal })
}

// pass lets up to so many milliseconds go by.
func (c *chaos) pass(millis int) {
	time.Sleep(time.Duration(50+c.rand.IntN(millis)) * time.Millisecond)
}

func (c *chaos) readEverything() {
	conn := c.some(1)[0].Connect()
	for _, key := range c.history.Keys() {
		rig.Until(c.t, "a last read of "+key, func() bool {
			op, sent := history.Op{Kind: history.Range, Key: key}, time.Now()
			reply := conn.Do(op.Command()...)
			c.history.Record(3*len(c.Nodes), op, sent, reply, nil)
			return reply.Kind == '*'
		})
	}
}

func TestChaos(t *testing.T) {
	useDisk(t)
	var sum history.Totals
	first, faults, splits := resptest.Seed(t), 0, 0
	for seed := first; seed < first+uint64(*chaosSeeds); seed++ {
		t.Run(fmt.Sprint("SEED=", seed), func(t *testing.T) {
			c, dir := newChaos(t, seed, []int{0, 1, 1, 2, 1}[seed%5]), filepath.Join(failuresDir, fmt.Sprint(seed))
			if seed%3 == 0 {
				c.mixReleases()
			}
			must(t, os.MkdirAll(dir, 0o755))
			defer c.keepIfFailed(dir)
			must(t, c.run(*chaosSteps, everyMishap(), filepath.Join(dir, "history")))
			totals := c.history.Totals()
			sum = history.Totals{Answered: sum.Answered + totals.Answered, Refused: sum.Refused + totals.Refused, Open: sum.Open + totals.Open}
			faults, splits = faults+c.faults, splits+c.Nodes[len(c.Nodes)-1].Number("raft_shards")-1
		})
	}
	t.Logf("%d seeds, %d faults, of which %d splits, operations %+v", *chaosSeeds, faults, splits, sum)
}

func (c *chaos) keepIfFailed(dir string) {
	if !c.t.Failed() {
		_, _ = os.Remove(dir), os.Remove(failuresDir) // the second stays if it holds anything
		return
	}
	for i, node := range c.live {
		must(c.t, os.WriteFile(filepath.Join(dir, fmt.Sprintf("node%d.log", i+1)), []byte(node.Output()), 0o644))
	}
}

// Each safeguard is switched off in turn, and the harness has to notice.
func TestChaosHasTeeth(t *testing.T) {
	first := resptest.Seed(t) &^ 1
	for safeguard, names := range map[string][]string{
		"confirmation": {"strand the slow node as leader"}, "deduplication": {"drop replies"}, "ownership": {"delay"},
	} {
		t.Run(safeguard, func(t *testing.T) {
			// A schedule need not reach the flaw, so several get their chance.
			for seed := first; seed < first+60; seed += 2 {
				c, evidence := newChaos(t, seed, map[string]int{"ownership": 1}[safeguard]), filepath.Join(t.TempDir(), "history")
				c.historyOnly = true
				for _, node := range c.Nodes {
					node.Inject(safeguard, "off")
				}
				err := c.run(2, names, evidence)
				c.crash(c.Nodes...)
				if errors.Is(err, history.ErrNotLinearizable) {
					_, err := os.Stat(evidence + ".html")
					must(t, err)
					t.Logf("caught by schedule %d", (seed-first)/2+1)
					return
				}
			}
			t.Error("the harness noticed nothing")
		})
	}
}
