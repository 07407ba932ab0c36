package e2e

import (
	"strconv"
	"testing"

	"github.com/zraft/zraft/e2e/internal/rig"
)

func TestAPushServesItsOwnNodesWaitersBeforeItIsAnswered(t *testing.T) {
	t.Parallel()
	_, followers := startCluster(t, 3).Roles()
	node, conn := followers[0], followers[0].Connect()
	for _, push := range [][][]string{
		{{"RPUSH", "a", "job"}},
		inTransaction([]string{"RPUSH", "a", "job"}),
		{{"EVAL", "redis.call('rpush', KEYS[1], 'job')", "1", "a"}},
		{{"RPUSH", "elsewhere", "job"}, {"RENAME", "elsewhere", "a"}},
		{{"RPUSH", "elsewhere", "job"}, {"LMOVE", "elsewhere", "a", "LEFT", "LEFT"}},
	} {
		second, first := block(t, node, "BRPOPLPUSH", "b", "c", "0"), block(t, node, "BLMOVE", "a", "b", "LEFT", "LEFT", "0")
		conn.Pipeline(push...)
		converse(t, conn, "> EXISTS a b\n0\n> LPOP c\n\"job\"")
		equal(t, first.Receive().Text+second.Receive().Text, "jobjob")
	}

	var waiters []*rig.Conn
	for range 3 {
		waiters = append(waiters, block(t, node, "BZPOPMIN", "z", "0"))
	}
	// A key of another type, or a script that adds nothing, ends no wait.
	converse(t, conn, `
		> EVAL "redis.call('set', KEYS[1], 1)" 1 z
		nil
		> EVAL "redis.call('del', KEYS[1])" 1 z
		nil`)
	waiters = append(waiters, block(t, node, "BZPOPMIN", "z", "0"))
	conn.Do("ZADD", "z", "0", "0", "1", "1", "2", "2", "3", "3", "4", "4")
	for i, waiter := range waiters {
		equal(t, waiter.Receive().Texts()[1], strconv.Itoa(i))
	}
	expect(t, conn.Do("ZRANGE", "z", "0", "-1"), `["4"]`)
}

func TestWaitingForListsAndStreams(t *testing.T) {
	t.Parallel()
	leader, followers := startCluster(t, 3).Roles()
	node, conn := followers[0], followers[1].Connect()

	first, second := block(t, node, "BLMOVE", "a", "b", "LEFT", "RIGHT", "0"), block(t, node, "BRPOP", "b", "0")
	scored := block(t, node, "BZPOPMIN", "a", "0")
	conn.Do("EVAL", "redis.call('rpush', 'a', 'job')", "0")
	expect(t, first.Receive(), `"job"`)
	expect(t, second.Receive(), `["b" "job"]`)
	conn.Do("ZADD", "a", "1", "m")
	expect(t, scored.Receive(), `["a" "m" "1"]`)

	conn.Do("XADD", "events", "1-1", "old", "entry")
	readers := []*rig.Conn{block(t, node, "XREAD", "BLOCK", "0", "STREAMS", "none", "events", "+", "$"), block(t, node, "XREAD", "BLOCK", "0", "STREAMS", "events", "1-1")}
	popper := block(t, node, "BLMPOP", "0", "1", "jobs", "RIGHT", "COUNT", "2")
	leader.Kill()
	conn.Pipeline([]string{"XADD", "events", "1-*", "new", "entry"}, []string{"RPUSH", "jobs", "x", "y", "z"})
	for _, reader := range readers {
		expect(t, reader.Receive(), `[["events" [["1-2" ["new" "entry"]]]]]`)
	}
	expect(t, popper.Receive(), `["jobs" ["z" "y"]]`)

	operator := node.Connect()
	for reason, want := range map[string]string{"TIMEOUT": "nil", "ERROR": "UNBLOCKED client unblocked via CLIENT UNBLOCK"} {
		id := first.Do("CLIENT", "ID").Text
		first.Send("BLPOP", "nothing", "0")
		rig.Until(t, "it to block", func() bool { return node.Number("blocked_clients") == 1 })
		expect(t, operator.Do("CLIENT", "UNBLOCK", id, reason), "1")
		expect(t, first.Receive(), want)
	}
	conn.SendRaw("CLIENT REPLY SKIP\r\nINCR n\r\nINCR n\r\nCLIENT REPLY OFF\r\nINCR n\r\nBLPOP jobs 0\r\nNONSENSE\r\nCLIENT REPLY ON\r\n")
	equal(t, conn.Receive().Text+conn.Receive().Text, "2OK")
	converse(t, conn, `
		> XREAD BLOCK 20 STREAMS events $
		nil
		> XREADGROUP GROUP g c STREAMS events >
		ERR unknown command 'xreadgroup': zraft's streams have no consumer groups…
		> XINFO STREAM events
		ERR unknown command 'xinfo': zraft's streams have no consumer groups…`)
}
