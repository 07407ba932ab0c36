package e2e

import (
	"fmt"
	"strconv"
	"sync"
	"testing"

	"github.com/zraft/zraft/e2e/internal/rig"
)

// block sends a blocking command, and returns once the node counts it as waiting.
func block(t *testing.T, node *rig.Node, args ...string) *rig.Conn {
	t.Helper()
	conn, waiting := node.Connect(), node.Number("blocked_clients")
	conn.Send(args...)
	rig.Until(t, "the client to block", func() bool { return node.Number("blocked_clients") > waiting })
	return conn
}

func TestBlockingPops(t *testing.T) {
	c := startCluster(t, 3)
	leader, followers := c.Roles()
	node, writer := followers[0], followers[1].Connect()

	t.Run("serve waiters in order of arrival", func(t *testing.T) {
		var waiters []*rig.Conn
		for range 5 {
			waiters = append(waiters, block(t, node, "BZPOPMIN", "other", "jobs", "0"))
		}
		writer.Do("ZADD", "jobs", "0", "m0", "1", "m1", "2", "m2")
		for i, waiter := range waiters {
			if i > 2 {
				writer.Do("ZADD", "jobs", strconv.Itoa(i), fmt.Sprint("m", i))
			}
			expect(t, waiter.Receive(), fmt.Sprintf(`["jobs" "m%d" "%d"]`, i, i))
		}
	})

	t.Run("wake on any way of making the set", func(t *testing.T) {
		for _, creation := range [][]string{{"RENAME", "source", "q"}, {"COPY", "source", "q"}, {"ZUNIONSTORE", "q", "1", "source"}} {
			waiter := block(t, node, "BZMPOP", "0", "1", "q", "MAX", "COUNT", "5")
			writer.Pipeline([]string{"ZADD", "source", "1", "a", "2", "b"}, creation)
			expect(t, waiter.Receive(), `["q" [["b" "2"] ["a" "1"]]]`)
		}
	})

	t.Run("time out", func(t *testing.T) {
		converse(t, node.Connect(), "> BZPOPMAX nothing 0.05\nnil\n> SET text x\nOK\n> BZPOPMAX text 0\nWRONGTYPE …")
	})

	t.Run("take nothing for a client that has left", func(t *testing.T) {
		_ = block(t, node, "BZPOPMIN", "left", "0").Close()
		rig.Until(t, "the node to notice", func() bool { return node.Number("blocked_clients") == 0 })
		converse(t, writer, "> ZADD left 1 a\n1")
		converse(t, node.Connect(), "> ZADD left 2 b\n1\n> ZCARD left\n2")
	})

	t.Run("hand each member to one client", func(t *testing.T) {
		const clients, each = 9, 40
		var taken sync.Map
		var wg sync.WaitGroup
		for i := range clients {
			conn := c.Nodes[i%3].Connect()
			wg.Go(func() {
				for range each {
					reply, err := conn.Try("BZPOPMIN", "work", "0")
					if err != nil || len(reply.Items) != 3 {
						t.Errorf("got %s, %v", reply, err)
						return
					}
					if _, twice := taken.LoadOrStore(reply.Items[1].Text, true); twice {
						t.Errorf("%s was handed out twice", reply.Items[1])
					}
				}
			})
		}
		for i := 0; i < clients*each; i += 2 {
			writer.Do("ZADD", "work", "1", strconv.Itoa(i), "1", strconv.Itoa(i+1))
		}
		wg.Wait()
		converse(t, writer, "> EXISTS work\n0")
	})

	t.Run("go on waiting across a change of leader", func(t *testing.T) {
		waiter := block(t, node, "BZPOPMAX", "later", "0")
		leader.Kill()
		converse(t, writer, "> ZADD later 1 a\n1")
		expect(t, waiter.Receive(), `["later" "a" "1"]`)
	})
}
