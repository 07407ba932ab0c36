package e2e

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/chromedp/chromedp"
	"github.com/redis/rueidis"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/e2e/internal/rig"
	"github.com/zraft/zraft/internal/command/commandtest"
	"github.com/zraft/zraft/internal/resp/resptest"
)

// startShards runs so many shards of one node each.
func startShards(t *testing.T, shards int, flags ...string) *rig.Cluster {
	t.Helper()
	c := rig.NewCluster(t, binary, 1, flags...)
	for range shards - 1 {
		c.AddShard(1)
	}
	awaitShards(t, c, shards)
	return c
}

func TestCommandsOnShards(t *testing.T) {
	t.Parallel()
	c := startShards(t, 3)
	for _, node := range c.Nodes {
		converse(t, node.Connect(), readFile(t, "testdata/shards.txt"))
	}
	here, there := c.Nodes[0], c.Nodes[1]

	t.Run("waiters are served in order of arrival", func(t *testing.T) {
		var waiters []*rig.Conn
		for range 4 {
			waiters = append(waiters, block(t, here, "BLPOP", "{a}1", "{a}2", "0"))
		}
		there.Connect().Do("RPUSH", "{a}2", "0", "1", "2")
		for i, waiter := range waiters {
			if i == 3 {
				there.Connect().Do("RPUSH", "{a}1", "3")
			}
			equal(t, waiter.Receive().Texts()[1], strconv.Itoa(i))
		}
	})

	t.Run("every subscriber hears every shard", func(t *testing.T) {
		for _, node := range c.Nodes {
			conn, subscriber := there.Connect(), node.Connect()
			conn.Do("PUBLISH", "a", "too early")
			subscriber.Do("PSUBSCRIBE", "*")
			for _, channel := range []string{"a", "b", "c"} {
				conn.Pipeline([]string{"PUBLISH", channel, "1"}, []string{"PUBLISH", channel, "2"})
				equal(t, subscriber.Receive().Texts()[2:], []string{channel, "1"})
				equal(t, subscriber.Receive().Texts()[2:], []string{channel, "2"})
				conn.Do("EVAL", "redis.call('publish', 'news', KEYS[1])", "1", channel)
				equal(t, subscriber.Receive().Texts()[2:], []string{"news", channel})
			}
		}
	})

	t.Run("HTTP", func(t *testing.T) {
		stream := watch(t, here, "/v1/boards/a/stream?count=1")
		stream.next()
		for _, board := range []string{"a", "b", "c"} {
			equal(t, fetch(t, here, `POST /v1/boards/`+board+`/scores {"member":"ada","score":1}`).StatusCode, http.StatusOK)
		}
		contains(t, stream.next(), "ada")
		_, page := get(t, there, "/v1/boards?type=all")
		equal(t, strings.Count(page, `"name"`), 3)
		_, page = get(t, there, "/v1/cluster")
		equal(t, strings.Count(page, `"members":[`), 1+3)
		_, page = get(t, there, "/metrics")
		contains(t, page, "zraft_shards 3", `zraft_shard_up{slots="`+here.Info("raft_slots")+`"} 1`)
	})

	t.Run("the console", func(t *testing.T) {
		b := openBrowser(t)
		b.do(chromedp.Navigate("http://" + here.HTTP))
		b.await("#health", "Healthy · 3 shards")
		contains(t, b.text("#members"), "Slots 0–", "–16383 · ", " keys · 0 MiB", there.Advertise)
	})

	t.Run("client libraries stay in single-server mode", func(t *testing.T) {
		here.Connect().Do("FLUSHALL")
		client, err := rueidis.NewClient(rueidis.ClientOption{InitAddress: []string{here.RESP}, DisableCache: true})
		must(t, err)
		defer client.Close()
		must(t, client.Do(t.Context(), client.B().Mget().Key("a", "b").Build()).Error())
		equal(t, client.Mode(), rueidis.ClientModeStandalone)
	})

	t.Run("operator commands", func(t *testing.T) {
		file := writeFile(t, filepath.Join(t.TempDir(), "scores.csv"), "ada,1\nbob,2\n")
		for _, key := range []string{"a", "b", "odd}{name"} {
			operate(t, here, "import", file, "--key", key, "--board")
			contains(t, operate(t, there, "export", "--key", key), `"bob",2`)
		}
		for _, node := range c.Nodes {
			contains(t, operate(t, here, "status"), "Slots "+node.Info("raft_slots")+": ", node.Advertise, "got CROSSSLOT")
			contains(t, operate(t, here, "verify"), "Slots "+node.Info("raft_slots"), node.Advertise)
		}
	})
}

// Whatever is not refused for its slots has the reply and the effect that it has in Redis.
func TestShardsAgainstRedis(t *testing.T) {
	t.Parallel()
	need(t, "redis-server", "--version")
	g := commandtest.Generator{Rand: rand.New(rand.NewPCG(resptest.Seed(t), 0)), Members: 40}
	_, redis := rig.StartRedis(t, t.TempDir())
	d, commands := duel{t, startShards(t, 4, quick).Nodes[1].Connect(), rig.Connect(t, redis, "")}, judged()
	for round := range 20 {
		for _, conn := range []*rig.Conn{d.ours, d.redis} {
			conn.Do("HELLO", strconv.Itoa(2+round%2))
		}
		d.run(append([][]string{{"flushall"}}, refill(&g)...)...)
		for range 150 {
			drawn := draw(&g, commands)
			if slices.ContainsFunc(drawn, func(words []string) bool { return strings.HasPrefix(words[0], "eval") }) {
				continue // which name no keys
			}
			if got := d.ours.Pipeline(drawn...); !strings.HasPrefix(got[len(got)-1].Text, "CROSSSLOT") {
				d.judge(drawn, got)
			}
		}
	}
}

func TestAWriteToAnotherShardAppliesOnce(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, binary, 1, quick)
	here, group := c.Nodes[0], c.AddShard(3)
	network := c.Proxied()
	awaitShards(t, c, 2)
	conn, subscriber, waiter := here.Connect(), here.Connect(), block(t, here, "BZPOPMIN", "{a}jobs", "0")
	subscriber.Do("SUBSCRIBE", "a")
	converse(t, conn, "> INCR a\n1")

	// The leader commits, and is gone before its answer arrives.
	leader := rig.Leader(t, group...)
	heal := network.Add(rig.Fault{From: []*rig.Node{leader}, To: []*rig.Node{here}, Hold: true})
	conn.Send("EVAL", "redis.call('publish', 'a', 'once') redis.call('zadd', KEYS[2], 1, 'job') return redis.call('incr', KEYS[1])", "2", "a", "{a}jobs")
	direct := leader.Connect()
	rig.Until(t, "the write to be committed", func() bool { return direct.Do("GET", "a").Text == "2" })
	leader.Kill()
	heal()
	expect(t, conn.Receive(), "2")
	converse(t, conn, "> INCR a\n3\n> PUBLISH a last\n1")
	equal(t, []string{subscriber.Receive().Texts()[2], subscriber.Receive().Texts()[2]}, []string{"once", "last"})
	equal(t, waiter.Receive().Texts()[1], "job")
}

func TestABackupRestoresIntoAnyNumberOfShards(t *testing.T) {
	t.Parallel()
	const keys = 2000
	backup, err := filepath.Abs("testdata/format-1/backup")
	must(t, err)
	for i, shards := range []int{3, 2, 1, 2} {
		c := startShards(t, shards, quick)
		node := c.Nodes[shards-1]
		if operate(t, node, "restore", backup); i == 0 {
			spread(node.Connect(), keys)
		}
		checkSpread(t, c.Nodes[0], keys)
		converse(t, node.Connect(), fmt.Sprintf("> DBSIZE\n%d", len(node.Connect().Do("KEYS", "*").Items)))
		refused(t, node, "holds data", "restore", backup)
		backup = filepath.Join(t.TempDir(), "backup")
		if operate(t, node, "backup", backup); i == 3 {
			node.Connect().Do(append([]string{"DEL"}, node.Connect().Do("KEYS", "key:*").Texts()...)...)
			converse(t, node.Connect(), readFile(t, "testdata/format-1/contents.txt"))
		}
		kill(c.Nodes...)
	}
}

func TestDevRunsShards(t *testing.T) {
	t.Parallel()
	dir, port := t.TempDir(), rig.FreePorts(18)
	args := []string{"dev", "--data-dir", dir, "--resp-port", strconv.Itoa(port), "--http-port", strconv.Itoa(port + 6), "--raft-port", strconv.Itoa(port + 12)}
	d := &devCluster{Process: rig.Spawn(t, exec.Command(binary, append(args, "--shards=2", "--together=0")...), filepath.Join(t.TempDir(), "output"))}
	d.awaitOutput(t, "Ctrl-C stops")
	contains(t, d.Output(), "leader of the slots 0-8191", "leader of the slots 8192-16383")
	converse(t, rig.Connect(t, rig.Loopback(port), ""), "> MSET a 1 b 2\nOK")
	d.Signal(syscall.SIGINT)
	equal(t, d.Wait(), 0)
	output, _ := run(t, binary, args...)
	contains(t, output, "shards do not merge")
}

func TestCostlyReadsOfAnotherShardWaitForALongCommand(t *testing.T) {
	t.Parallel()
	const readers = 1500
	c := startShards(t, 2, "--max-script-work=1000000000")
	here, there := c.Nodes[0], c.Nodes[1]
	converse(t, here.Connect(), "> ZADD a 1 ada\n1")
	conns := make([]*rig.Conn, readers)
	for i := range conns {
		conns[i] = here.Connect()
	}
	long, before := there.Connect(), there.Number("raft_commit_index")
	status := func(conn *rig.Conn) *cluster.Status {
		var o cluster.Overview
		must(t, json.Unmarshal([]byte(conn.Do("ZRAFT", "STATUS").Text), &o))
		return o.Members[0].Status
	}
	watchingHere, watchingThere := here.Connect(), there.Connect()
	long.Send("EVAL", "for i = 1, 1e8 do end return redis.call('zadd', KEYS[1], 2, 'ada')", "1", "a")
	rig.Until(t, "the script to be committed", func() bool { return int(status(watchingThere).CommitIndex) > before })
	for _, conn := range conns {
		conn.Send("ZSCAN", "a", "0")
	}
	rig.Until(t, "the reads to be taken", func() bool { return status(watchingHere).Operations > readers })
	if open, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", there.PID())); err != nil || len(open) > 100 {
		t.Errorf("the other shard's node has %d files and connections, with %v", len(open), err)
	}
	for _, conn := range conns {
		expect(t, conn.Receive(), `["0" ["ada" "2"]]`)
	}
	expect(t, long.Receive(), "0")
}
