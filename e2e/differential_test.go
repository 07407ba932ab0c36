package e2e

import (
	"fmt"
	"math/rand/v2"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/zraft/zraft/e2e/internal/rig"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/command/commandtest"
	"github.com/zraft/zraft/internal/resp/resptest"
)

// The judge here is Debian's Redis 7.0, and zraft follows 7.4. They differ in
// these ways, which the transcript and fsm/testdata cover instead:
//
//   - 7.0 prints scores with 17 digits, and 7.4 with the fewest that read back.
//   - 7.0 has no WITHSCORE for ZRANK and ZREVRANK, and no NOVALUES for HSCAN.
//   - 7.0 keeps a small set of strings in a hash table, so its order differs.
//   - 7.0 has no "+" for XREAD. What "*" and "~" do to a stream is left to each server.
//   - 7.0 does not check that a timeout fits in 64 bits of milliseconds, or that a RANK can be negated.
var (
	newerThanJudge = regexp.MustCompile(`(?is)^z(rev)?rank .* .* |^xread (.* )?(\+|block 922)|^xadd .* \* |^x.* ~ |^lpos .* rank -922|^b[zlr].* (1e\d+|-?922\d+|-?inf)\b`)
	// Redis promises no particular answer to these. Its DBSIZE counts expired keys until they are freed.
	unspecified = regexp.MustCompile(`scan$|rand|^dbsize$|^p?ttl$|expiretime$|^flush|^watch$|^lb\.|^spop$|^eval|^xsetid$`)
	// This compares two deadlines that may or may not fall in one millisecond.
	racesTheClock = regexp.MustCompile(`(?is)^p?expire .* (gt|lt)\b`)
	// 7.0 lets no script call these, or counts subscribers there.
	inScriptsDiffers = regexp.MustCompile(`^b[zlr]|^xread$|publish$`)
	unordered        = regexp.MustCompile(`^(keys|smembers|sunion|sinter|sdiff|hkeys|hvals|hgetall)$`)
)

// canonical leaves out of a reply what the two versions may differ in.
func canonical(v resptest.Value, sorted bool) string {
	if len(v.Items) == 0 {
		if f, err := strconv.ParseFloat(v.Text, 64); err == nil && (v.Kind == '$' || v.Kind == ',') {
			return string(v.Kind) + strconv.FormatFloat(f+0, 'g', -1, 64)
		}
		return strings.Replace(v.Raw, "Unbalanced XREAD", "Unbalanced 'xread'", 1)
	}
	items := make([]string, len(v.Items))
	for i, item := range v.Items {
		items[i] = canonical(item, false)
	}
	if sorted {
		slices.Sort(items)
	}
	return string(v.Kind) + "[" + strings.Join(items, " ") + "]"
}

// A duel sends the same commands to zraft and to Redis.
type duel struct {
	t           *testing.T
	ours, redis *rig.Conn
}

func (d duel) run(commands ...[]string) {
	d.t.Helper()
	d.judge(commands, d.ours.Pipeline(commands...))
}

func (d duel) judge(commands [][]string, got []resptest.Value) {
	d.t.Helper()
	want := d.redis.Pipeline(commands...)
	for i, words := range commands {
		sorted := unordered.MatchString(words[0])
		if canonical(got[i], sorted) != canonical(want[i], sorted) {
			d.t.Fatalf("%.300q\n got: %.500s\nwant: %.500s", commands[max(i-2, 0):i+1], got[i], want[i])
		}
	}
}

// judged returns the commands whose replies Redis can judge.
func judged() []*command.Spec {
	return slices.DeleteFunc(fsm.Commands(), func(cmd *command.Spec) bool {
		return !cmd.Has(command.Read|command.Write) || unspecified.MatchString(cmd.Name)
	})
}

func TestAgainstRedis(t *testing.T) {
	t.Parallel()
	_, followers := startCluster(t, 3).Roles()
	compareWithRedis(t, followers[0])
}

func TestADatabaseThatIsTogetherAgainstRedis(t *testing.T) {
	t.Parallel()
	c := startShards(t, 4)
	node := c.Nodes[1] // which is not of the first shard, where database 0 is
	operate(t, node, "together", "--db", "0")
	for db := 1; db < command.Databases; db++ { // which COPY can reach
		expect(t, node.Connect().Do("ZRAFT", "TOGETHER", strconv.Itoa(db), "WITH", "0"), "OK")
	}
	compareWithRedis(t, node)
}

func compareWithRedis(t *testing.T, node *rig.Node) {
	need(t, "redis-server", "--version")
	rng := rand.New(rand.NewPCG(resptest.Seed(t), 0))
	_, redis := rig.StartRedis(t, t.TempDir())
	d := duel{t, node.Connect(), rig.Connect(t, redis, "")}
	commands := judged()

	for round := range 36 {
		// With 128 members to a block, the largest sets split and merge dozens.
		g := commandtest.Generator{Rand: rng, Members: []int{8, 300, 6000}[round%3]}
		for _, conn := range []*rig.Conn{d.ours, d.redis} {
			conn.Do("HELLO", strconv.Itoa(2+round%2))
		}
		d.run([]string{"flushall"})
		for range 5 {
			d.run(refill(&g)...)
			var batch [][]string
			for len(batch) < 200 {
				batch = append(batch, draw(&g, commands)...)
			}
			d.run(batch...)
		}
		for _, key := range []string{"z1", "z2", "z3", "z4", "lex"} {
			d.run([]string{"zrange", key, "0", "-1", "withscores"})
		}
		d.run([]string{"lrange", "l1", "0", "-1"}, []string{"lrange", "l2", "0", "-1"}, []string{"xrange", "x1", "-", "+"})
	}
}

func refill(g *commandtest.Generator) [][]string {
	scored, lex := []string{"zadd", "z" + strconv.Itoa(1+g.Rand.IntN(4))}, []string{"zadd", "lex"}
	for range g.Members {
		scored, lex = append(scored, g.Score(), g.Member()), append(lex, "0", g.Member())
	}
	commands, list, set := [][]string{scored, lex}, []string{"rpush", "l1"}, []string{"sadd", "t1"}
	for i := range g.Members / 8 {
		list, set = append(list, g.Member()), append(set, g.Member())
		commands = append(commands, []string{"xadd", "x1", fmt.Sprint(i, "-1"), "field", g.Member()})
	}
	return append(commands, list, set)
}

// draw returns a command, or a transaction. A blocking pop always stands in one,
// where it does not wait.
func draw(g *commandtest.Generator, commands []*command.Spec) [][]string {
	var drawn [][]string
	transaction := g.Rand.IntN(10) == 0
	for len(drawn) == 0 || transaction && g.Rand.IntN(3) > 0 {
		cmd := commands[g.Rand.IntN(len(commands))]
		words := g.Command(cmd)
		line := strings.Join(words, " ")
		if newerThanJudge.MatchString(line) || racesTheClock.MatchString(line) ||
			lexOnMixedScores(words) || len(drawn) > 0 && unordered.MatchString(cmd.Name) {
			continue
		}
		if !unordered.MatchString(cmd.Name) && !inScriptsDiffers.MatchString(cmd.Name) && g.Rand.IntN(6) == 0 {
			words = []string{"eval", fmt.Sprintf("redis.setresp(%d) return %s", 2+g.Rand.IntN(2), commandtest.Call(words)), "0"}
		}
		if drawn = append(drawn, words); unordered.MatchString(cmd.Name) {
			return drawn
		}
		transaction = transaction || cmd.Has(command.Blocking)
	}
	if !transaction {
		return drawn
	}
	return slices.Concat([][]string{{"multi"}}, drawn, [][]string{{"exec"}})
}

// lexOnMixedScores reports a lexical range over a set whose scores differ, for
// which Redis's answer depends on its skiplist's random heights.
func lexOnMixedScores(words []string) bool {
	line := strings.ToLower(strings.Join(words, " "))
	source := words[min(1, len(words)-1)]
	if words[0] == "zrangestore" {
		source = words[min(2, len(words)-1)]
	}
	return (strings.Contains(words[0], "lex") || strings.Contains(line, " bylex")) && !slices.Contains([]string{"lex", "missing"}, source)
}
