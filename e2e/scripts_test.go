package e2e

import (
	"slices"
	"strings"
	"testing"

	"github.com/zraft/zraft/e2e/internal/rig"
)

func TestScriptsAreKnownOnEveryNode(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 3)
	leader, followers := c.Roles()
	sha := followers[0].Connect().Do("SCRIPT", "LOAD", "return redis.call('incr', KEYS[1])").Text
	expect(t, followers[1].Connect().Do("EVALSHA", strings.ToUpper(sha), "1", "n"), "1")
	rig.Until(t, "INFO to count it", func() bool { return followers[1].Number("number_of_cached_scripts") == 1 })
	converse(t, followers[0].Connect(), `
		> EVAL_RO "return redis.call('get', 'n')" 0
		"1"
		> EVAL "redis.call('lb.submit', 'b', 'ada', 7) redis.call('spop', 's') return redis.call('lb.top', 'b', 1)[1] ~= nil" 0
		1
		> EVAL "redis.call('set', 'kept', 1) error('late')" 0
		ERR user_script:1: late script: …
		> GET kept
		"1"
		> EVAL_RO "return redis.call('del', 'n')" 0
		ERR Write commands are not allowed from read-only scripts. …
		> EVAL "local began = os.clock() while os.clock() - began < 1 do end return 1" 0
		1
		> INFO memory
		"…number_of_cached_scripts:…"
		> SCRIPT KILL
		ERR unknown subcommand 'KILL'…
		> ZRAFT SNAPSHOT
		…`)
	leader.Kill()
	expect(t, followers[1].Connect().Do("EVALSHA", sha, "1", "n"), "2")
	for _, node := range followers {
		node.Kill()
	}
	converse(t, c.Start().Nodes[0].Connect(), `
		> EVALSHA `+sha+` 1 n
		3
		> EVALSHA_RO `+leader.Connect().Do("EVAL", "return redis.sha1hex(ARGV[1])", "0", "return redis.call('get', 'n')").Text+` 0
		"3"
		> SCRIPT FLUSH
		OK
		> EVALSHA `+sha+` 1 n
		NOSCRIPT No matching script. Please use EVAL.`)
	c.AwaitEqual()
}

func TestTheReadOnlyPasswordWritesThroughNoScript(t *testing.T) {
	t.Parallel()
	converse(t, rig.Connect(t, startGuarded(t, 1).Nodes[0].RESP, readOnlyPassword), `
		> EVAL "return redis.call('exists', 'k')" 0
		0
		> EVAL "return redis.call('set', 'k', 1)" 0
		ERR Write commands are not allowed from read-only scripts. …
		> EVAL "return redis.call('publish', 'c', 1)" 0
		ERR Write commands are not allowed from read-only scripts. …
		> SCRIPT FLUSH
		NOPERM …`)
}

func TestRunawayScriptsFailNoOtherClient(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 3, "--max-script-work=100000")
	leader, followers := c.Roles()
	term, others := leader.Info("raft_term"), startLoad(t, 1, c.Nodes...)
	endless := []string{"EVAL", "for i = 1, 1e99 do pcall(function() for j = 1, 5000 do end end) redis.call('incr', 'turns') end", "0"}
	for _, reply := range followers[0].Connect().Pipeline(slices.Repeat([][]string{endless}, 1000)...) {
		contains(t, reply.Text, "limit of 100000 steps of work (--max-script-work)")
	}
	others.finish(leader)
	equal(t, leader.Info("raft_term"), term)
	c.AwaitEqual()
}

func TestScriptsCannotFillINFOWithErrorCodes(t *testing.T) {
	t.Parallel()
	conn := startCluster(t, 1).Nodes[0].Connect()
	conn.Pipeline(slices.Repeat([][]string{{"EVAL", "return redis.error_reply('CODE' .. redis.call('incr', 'n') .. ' text')", "0"}}, 200)...)
	stats := conn.Do("INFO", "errorstats").Text
	equal(t, strings.Count(stats, "errorstat_CODE"), 128)
	contains(t, stats, "errorstat_ERR:count=72")
}

func TestAReadOnlyScriptHasNoMoreMemoryThanAnother(t *testing.T) {
	t.Parallel()
	conn := startCluster(t, 1, "--max-memory=16MiB").Nodes[0].Connect()
	const script = "return #('x'):rep(7e7)"
	refusal := conn.Do("EVAL", script, "0").Text
	contains(t, refusal, "64 MiB")
	equal(t, conn.Do("EVAL_RO", script, "0").Text, refusal)
}
