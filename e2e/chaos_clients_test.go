package e2e

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"time"

	"github.com/zraft/zraft/e2e/internal/history"
	"github.com/zraft/zraft/e2e/internal/rig"
	"github.com/zraft/zraft/internal/resp/resptest"
)

// A chaosClient sends random operations to one node, whatever becomes of it.
type chaosClient struct {
	*chaos
	number   int
	node     *rig.Node
	rand     *rand.Rand
	readOnly bool // so that it is never stuck in a write when its node could serve stale data
	conn     *rig.Conn
}

func (c *chaosClient) run() {
	for !c.stopped.Load() {
		conn, err := rig.Dial(c.node.RESP, "", rig.Timeout)
		if err != nil {
			time.Sleep(10 * time.Millisecond)
			continue
		}
		for c.conn = conn; err == nil && !c.stopped.Load(); time.Sleep(time.Millisecond) {
			err = c.step()
		}
		_ = conn.Close()
	}
}

func (c *chaosClient) step() error {
	switch roll := c.rand.IntN(10); {
	case c.readOnly || roll < 6:
		return c.pipeline(1)
	case roll < 8:
		return c.pipeline(2 + c.rand.IntN(3))
	}
	return c.swap()
}

// draw makes up an operation. Keys are retired as the run goes on, since each
// open operation on a key doubles the work of checking it. So does each client that is
// held up on it, and more nodes have more clients.
func (c *chaosClient) draw() history.Op {
	kinds := []history.Kind{history.Score, history.Range, history.Add, history.Increment, history.Increment, history.Pop}
	if c.readOnly {
		kinds = kinds[:2]
	}
	totals := c.history.Totals()
	generation := totals.Answered/400 + totals.Open/6
	return history.Op{
		Kind: kinds[c.rand.IntN(len(kinds))], Key: fmt.Sprint("k", generation+c.rand.IntN(len(c.Nodes))),
		Member: c.rand.IntN(history.Members), Score: 1 + c.rand.IntN(1000),
	}
}

// exchange sends commands together, and reads as many replies as arrive.
func (c *chaosClient) exchange(commands ...[]string) ([]resptest.Value, error) {
	token := strconv.FormatUint(c.rand.Uint64(), 36)
	var raw strings.Builder
	for _, words := range append(commands, []string{"ECHO", token}) {
		raw.WriteString(resptest.Encode(words...))
	}
	replies, err := make([]resptest.Value, len(commands)+1), c.conn.TrySend(raw.String())
	for i := 0; i < len(replies) && err == nil; i++ {
		replies[i], err = c.conn.TryReceive()
	}
	if echo := replies[len(commands)]; err == nil && echo.Text != token {
		c.t.Errorf("client %d got %s, which is not its reply", c.number, echo)
		err = errors.New("out of step")
	}
	return replies[:len(commands)], err
}

func (c *chaosClient) pipeline(n int) error {
	ops, commands := make([]history.Op, n), make([][]string, n)
	for i := range ops {
		ops[i] = c.draw()
		commands[i] = ops[i].Command()
	}
	sent := time.Now()
	replies, err := c.exchange(commands...)
	for i, op := range ops {
		c.history.Record(c.number, op, sent, replies[i], err)
	}
	return err
}

func (c *chaosClient) swap() error {
	op := c.draw()
	op.Kind = history.Score
	replies, err := c.exchange([]string{"UNWATCH"}, []string{"WATCH", op.Key}, op.Command())
	if err != nil || replies[1].Kind == '-' || replies[2].Kind == '-' {
		return err
	}
	op.Kind = history.Swap
	op.Old, _ = strconv.Atoi(replies[2].Text)
	sent := time.Now()
	replies, err = c.exchange([]string{"MULTI"}, op.Command(), []string{"EXEC"})
	switch reply := replies[2]; {
	case reply.Kind == '_': // it lost the race, and did nothing
	case reply.Kind == '*' && err == nil:
		c.history.Record(c.number, op, sent, reply.Items[0], nil)
	default:
		c.history.Record(c.number, op, sent, reply, err)
	}
	return err
}

// A chaosScorer adds to its sum on a board as a game server would: after any
// failure it sends the same ID again, to another node. The sum must be exact.
type chaosScorer struct {
	*chaos
	member string
	sum    int
	next   int // the node to try
	conn   *rig.Conn
}

func (s *chaosScorer) run() {
	for ; !s.stopped.Load(); time.Sleep(2 * time.Millisecond) {
		if err := s.try(); err != nil {
			s.hangUp()
		}
	}
}

func (s *chaosScorer) try() (err error) {
	if s.conn == nil {
		s.next++
		// So short that it gives up on writes that are still under way.
		if s.conn, err = rig.Dial(s.Nodes[s.next%len(s.Nodes)].RESP, "", 150*time.Millisecond); err != nil {
			return err
		}
	}
	reply, err := s.conn.Try("LB.SUBMIT", s.tag+"coins", s.member, "1", "ID", strconv.Itoa(s.sum))
	if err != nil || reply.Kind == '-' {
		return fmt.Errorf("%s (%w)", reply, err)
	}
	if s.sum++; len(reply.Items) < 6 || reply.Items[5].Text != strconv.Itoa(s.sum) {
		s.t.Errorf("%s has made %d submissions, and is told %s", s.member, s.sum, reply)
		s.stopped.Store(true)
	}
	return nil
}

func (s *chaosScorer) hangUp() {
	if s.conn != nil {
		_ = s.conn.Close()
		s.conn = nil
	}
}

// finish sees the last submission through.
func (s *chaosScorer) finish() {
	defer s.hangUp()
	rig.Eventually(s.t, "a last submission", func() error {
		s.hangUp()
		return s.try()
	})
}
