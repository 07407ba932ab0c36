package e2e

import (
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"
	"github.com/redis/rueidis"

	"github.com/zraft/zraft/e2e/internal/rig"
	"github.com/zraft/zraft/internal/resp/resptest"
)

func equal[T any](t *testing.T, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func contains(t *testing.T, text string, wanted ...string) {
	t.Helper()
	for _, want := range wanted {
		if !strings.Contains(text, want) {
			t.Errorf("%q is missing from:\n%.3000s", want, text)
		}
	}
}

func TestClientsOnAFollower(t *testing.T) {
	_, followers := startCluster(t, 3).Roles()
	node := followers[0]
	_, port, _ := net.SplitHostPort(node.RESP)

	t.Run("connection commands", func(t *testing.T) {
		script, err := os.ReadFile("testdata/connection.txt")
		must(t, err)
		conn, victim := node.Connect(), node.Connect()
		converse(t, conn, string(script))
		expect(t, conn.Do("CLIENT", "KILL", "ID", victim.Do("CLIENT", "ID").Text), "1")
		equal(t, victim.Rest(), "")
	})
	t.Run("go-redis", func(t *testing.T) { useGoRedis(t, node.RESP) })
	t.Run("rueidis", func(t *testing.T) { useRueidis(t, node.RESP) })
	t.Run("redis-cli", func(t *testing.T) { useRedisCLI(t, port) })
	t.Run("redis-cli in a terminal", func(t *testing.T) { typeIntoRedisCLI(t, port) })

	t.Setenv("NODE_PATH", "/usr/share/nodejs")
	for _, tt := range []struct{ script, interpreter, probe, want string }{
		{"leaderboard.py", "/usr/bin/python3", "-cimport redis", "b'py' b'ada' 200.0\n"},
		{"leaderboard.js", "node", "--eval=require('redis')", "js ada 200\n"},
		{"leaderboard.rb", "ruby", "-erequire 'redis'", "rb ada 200.0\n"},
	} {
		t.Run(tt.script, func(t *testing.T) {
			need(t, tt.interpreter, tt.probe)
			script, err := filepath.Abs("testdata/clients/" + tt.script)
			must(t, err)
			output, _ := run(t, tt.interpreter, script, port)
			equal(t, output, tt.want)
		})
	}
}

func useGoRedis(t *testing.T, addr string) {
	ctx, r := t.Context(), redis.NewClient(&redis.Options{Addr: addr})
	defer r.Close()
	pipe := r.Pipeline()
	pipe.ZAdd(ctx, "go", redis.Z{Score: 100, Member: "ada"}, redis.Z{Score: 85.5, Member: "bob"})
	rank := pipe.ZRevRankWithScore(ctx, "go", "bob")
	_, err := pipe.Exec(ctx)
	must(t, err)
	equal(t, rank.Val(), redis.RankScore{Rank: 1, Score: 85.5})
	must(t, r.Watch(ctx, func(tx *redis.Tx) error {
		_, err := tx.TxPipelined(ctx, func(p redis.Pipeliner) error { return p.ZIncrBy(ctx, "go", 20, "bob").Err() })
		return err
	}, "go"))
	equal(t, r.ZRevRangeWithScores(ctx, "go", 0, 0).Val(), []redis.Z{{Score: 105.5, Member: "bob"}})
	equal(t, r.Command(ctx).Val()["zadd"].Arity, -4)
	must(t, r.ClientInfo(ctx).Err())
}

func useRueidis(t *testing.T, addr string) {
	r, err := rueidis.NewClient(rueidis.ClientOption{InitAddress: []string{addr}, DisableCache: true})
	must(t, err)
	defer r.Close()
	replies := r.DoMulti(t.Context(),
		r.B().Zadd().Key("ru").ScoreMember().ScoreMember(100, "ada").ScoreMember(85.5, "bob").Build(),
		r.B().Multi().Build(), r.B().Zincrby().Key("ru").Increment(20).Member("bob").Build(), r.B().Exec().Build(),
		r.B().Zrange().Key("ru").Min("0").Max("-1").Withscores().Build())
	scores, err := replies[4].AsZScores()
	must(t, err)
	equal(t, scores, []rueidis.ZScore{{Member: "ada", Score: 100}, {Member: "bob", Score: 105.5}})
}

func useRedisCLI(t *testing.T, port string) {
	need(t, "redis-cli", "--version")
	pipe := exec.Command("redis-cli", "-p", port, "-n", "5", "--pipe")
	pipe.Stdin = strings.NewReader(strings.Repeat(resptest.Encode("ZINCRBY", "piped", "1", "ada"), 10_000) + "SET typed by-hand\r\n")
	output, err := pipe.CombinedOutput()
	must(t, err)
	contains(t, string(output), "errors: 0, replies: 10001")
	for args, want := range map[string]string{
		"-3 --no-raw ZSCORE piped ada": "(double) 10000",
		"--scan --pattern pi*":         "piped\n",
		"--bigkeys":                    `Biggest   zset found '"piped"' has 1 members`,
		"--memkeys":                    "1 zsets with",
	} {
		output, _ := run(t, "redis-cli", strings.Fields("-p "+port+" -n 5 "+args)...)
		contains(t, output, want)
	}
}

func typeIntoRedisCLI(t *testing.T, port string) {
	need(t, "redis-cli", "--version")
	need(t, "tmux", "-V")
	dir, err := os.MkdirTemp("", "tmux") // a short path, as sockets need
	must(t, err)
	defer os.RemoveAll(dir)
	tmux := func(args ...string) string {
		output, _ := run(t, "tmux", append([]string{"-S", filepath.Join(dir, "socket")}, args...)...)
		return output
	}
	tmux("new-session", "-d", "-x", "200", "-y", "50", "REDISCLI_HISTFILE=/dev/null redis-cli -p "+port)
	defer tmux("kill-server")
	for _, step := range []struct{ keys, want string }{
		{"", port + ">"},
		{"help zadd\r", "summary: Adds members or changes their scores."},
		{"help lb.around\r", "LB.AROUND board member radius [PERIOD n|NUMBER n] [GROUP name]"},
		{"zincrby ", "zincrby key increment member"},
		{"typed 2.5 ada\r", `"2.5"`},
	} {
		tmux("send-keys", "-l", step.keys)
		rig.Until(t, "redis-cli to show "+step.want, func() bool { return strings.Contains(tmux("capture-pane", "-p"), step.want) })
	}
}
