package e2e

import (
	"fmt"
	"strconv"
	"sync"
	"testing"

	"github.com/zraft/zraft/e2e/internal/rig"
)

func TestTransactions(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 3)
	conn, other := c.Nodes[0].Connect(), c.Nodes[1].Connect()
	const attempt = "> MULTI\nOK\n> INCR done\nQUEUED\n> EXEC\n"

	t.Run("WATCH sees other nodes", func(t *testing.T) {
		for _, change := range [][]string{{"ZADD", "z", "2", "a"}, {"DEL", "z"}, {"PEXPIRE", "z", "100000"}, {"FLUSHALL"}} {
			conn.Pipeline([]string{"ZADD", "z", "1", "a"}, []string{"WATCH", "z"})
			other.Do(change...)
			converse(t, conn, attempt+"nil")
		}
		converse(t, conn, "> WATCH z\nOK\n"+attempt+"[1]\n> WATCH done\nOK\n> INCR done\n2\n> UNWATCH\nOK\n"+attempt+"[3]")
	})

	t.Run("WATCH sees expiry", func(t *testing.T) {
		conn.Pipeline([]string{"SET", "brief", "1", "PX", "300"}, []string{"WATCH", "brief"})
		rig.Until(t, "the key to expire", func() bool { return other.Do("EXISTS", "brief").Text == "0" })
		converse(t, conn, attempt+"nil")
	})

	t.Run("errors", func(t *testing.T) {
		converse(t, conn, `
			> MULTI
			OK
			> SET kept no
			QUEUED
			> ZADD z
			ERR wrong number of arguments for 'zadd' command
			> EXEC
			EXECABORT Transaction discarded because of previous errors.
			> MULTI
			OK
			> SELECT 3
			QUEUED
			> SETNX kept yes
			QUEUED
			> ZCARD kept
			QUEUED
			> PING
			QUEUED
			> EXEC
			[OK 1 WRONGTYPE … PONG]
			> GET kept
			"yes"
			> RESET
			RESET
			> GET kept
			nil`)
	})

	t.Run("optimistic counters are exact", func(t *testing.T) {
		var wg sync.WaitGroup
		for i := range 6 {
			conn := c.Nodes[i%3].Connect()
			wg.Go(func() {
				for won, tries := 0, 0; won < 15 && tries < 10_000; tries++ {
					n, _ := strconv.Atoi(conn.Pipeline([]string{"WATCH", "n"}, []string{"GET", "n"})[1].Text)
					if conn.Pipeline([]string{"MULTI"}, []string{"SET", "n", strconv.Itoa(n + 1)}, []string{"EXEC"})[2].Kind == '*' {
						won++
					}
				}
			})
		}
		wg.Wait()
		converse(t, other, "> GET n\n\"90\"")
	})
}

func TestExpirySurvivesRestartsAndFreesUnreadKeys(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 3)
	leader, followers := c.Roles()
	conn := followers[0].Connect()
	converse(t, conn, "> SET long v EXAT 4102444800\nOK\n> ZADD brief 1 a\n1\n> PEXPIRE brief 500\n1")
	leader.Kill()
	rig.Until(t, "the key to be freed unread", func() bool { return followers[1].Number("expired_keys") == 1 })
	for _, node := range followers {
		node.Kill()
	}
	for _, node := range c.Start().Nodes {
		converse(t, node.Connect(), "> EXPIRETIME long\n4102444800\n> EXISTS brief\n0\n> READONLY\nOK\n> DBSIZE\n1")
	}
}

// Each page comes from another node, as behind a load balancer, while scores
// change and the tables double in size.
func TestAScanMissesNothingAcrossNodes(t *testing.T) {
	t.Parallel()
	var conns []*rig.Conn
	for _, node := range startCluster(t, 3).Nodes {
		conns = append(conns, node.Connect())
	}
	const n = 2000
	for _, tt := range []struct {
		scan []string
		add  func(name string, i int) []string
	}{
		{[]string{"SCAN"}, func(name string, _ int) []string { return []string{"SET", name, "v"} }},
		{[]string{"ZSCAN", "z"}, func(name string, i int) []string { return []string{"ZADD", "z", strconv.Itoa(-i), name} }},
		{[]string{"HSCAN", "h"}, func(name string, i int) []string { return []string{"HSET", "h", name, strconv.Itoa(i)} }},
		{[]string{"SSCAN", "s"}, func(name string, _ int) []string { return []string{"SADD", "s", name} }},
	} {
		missing := map[string]bool{}
		var batch [][]string
		for i := range n {
			missing[fmt.Sprint("old", i)] = true
			batch = append(batch, tt.add(fmt.Sprint("old", i), i))
		}
		for page, cursor := 0, ""; cursor != "0"; page++ {
			conns[(page+1)%3].Pipeline(batch...)
			reply := conns[page%3].Do(append(tt.scan, max(cursor, "0"), "COUNT", "100")...)
			for _, name := range reply.Items[1].Texts() {
				delete(missing, name)
			}
			cursor, batch = reply.Items[0].Text, nil
			for i := page * 60; i < (page+1)*60; i++ {
				batch = append(batch, tt.add(fmt.Sprint("new", i), i), tt.add(fmt.Sprint("old", i*7%n), n+i))
			}
		}
		if len(missing) > 0 {
			t.Errorf("%s missed %d of %d", tt.scan[0], len(missing), n)
		}
	}
}
