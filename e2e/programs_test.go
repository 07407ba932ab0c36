//go:build programs

package e2e

import (
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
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

// These need other people's programs, or other builds: make test-programs.

func clientsDir(t *testing.T) string {
	dir, err := filepath.Abs("testdata/clients")
	must(t, err)
	return dir
}

// pythonPrograms are in testdata/clients/queues.py. Each has what it prints.
var pythonPrograms = map[string]string{
	"lock":         "[True, False, True, True]",
	"limiter":      "[[True, True, True, False], [True, True, True, False]]",
	"rq_jobs":      "[('finished', 42), ('finished', 8), ('failed', None)]",
	"celery_tasks": "[4, '[0, 2, 4]', 1]",
}

func usePython(t *testing.T, node *rig.Node) {
	need(t, "/usr/bin/python3", "-cimport celery, limits, rq")
	_, port, _ := net.SplitHostPort(node.RESP)
	t.Setenv("PORT", port)
	t.Setenv("PYTHONPATH", clientsDir(t))
	t.Setenv("PYTHONDONTWRITEBYTECODE", "1")
	t.Setenv("PYTHONWARNINGS", "ignore")
}

func runPython(t *testing.T) {
	for name, want := range pythonPrograms {
		output, _ := run(t, "/usr/bin/python3", "-m", "queues", name)
		equal(t, strings.TrimSpace(output), want)
	}
}

func TestProgramsInPython(t *testing.T) {
	_, followers := startCluster(t, 3).Roles()
	usePython(t, followers[0])
	runPython(t)
}

// Each program has a database of its own, and nobody sets a rule. The cluster grows while all of them run.
func TestProgramsRunThroughSplits(t *testing.T) {
	const jobs, keys = 4000, 20_000
	need(t, "sidekiq", "-V")
	c := startCluster(t, 3)
	_, followers := c.Roles()
	usePython(t, followers[0])
	spread(followers[0].Connect(), keys)
	load, stop := startLoad(t, 2, followers...), filepath.Join(t.TempDir(), "stop")

	t.Setenv("REDIS_URL", "redis://"+followers[0].RESP+"/1")
	application, queue := filepath.Join(clientsDir(t), "jobs.rb"), inDB(followers[1], 1)
	worker := rig.Spawn(t, exec.Command("sidekiq", "-r", application, "-c", "5"), filepath.Join(t.TempDir(), "log"))
	programs, db := map[string]*rig.Process{}, 2
	for name := range pythonPrograms {
		cmd := exec.Command("/usr/bin/python3", "-m", "queues", name, stop)
		cmd.Env, db = append(os.Environ(), fmt.Sprint("DB=", db)), db+1
		programs[name] = rig.Spawn(t, cmd, filepath.Join(t.TempDir(), "log"))
	}
	enqueued := 0
	for shards := 1; shards <= 3; shards++ {
		producer := rig.Spawn(t, exec.Command("ruby", application, strconv.Itoa(jobs/3)), filepath.Join(t.TempDir(), "log"))
		rig.Until(t, "some jobs", func() bool { n, _ := strconv.Atoi(queue.Do("LLEN", "done").Text); return n > enqueued })
		if shards > 1 {
			c.AddShard(1)
			awaitShards(t, c, shards)
		}
		for name, p := range programs {
			rounds := strings.Count(p.Output(), "\n")
			rig.Until(t, name+" to run again", func() bool { return strings.Count(p.Output(), "\n") > rounds || !p.Running() })
		}
		equal(t, producer.Wait(), 0)
		enqueued += jobs/3 + 1 // with one that is scheduled
	}
	writeFile(t, stop, "")
	for name, p := range programs {
		equal(t, p.Wait(), 0)
		equal(t, slices.Compact(strings.Split(strings.TrimSpace(p.Output()), "\n")), []string{pythonPrograms[name]})
	}
	rig.Until(t, "every job", func() bool { return queue.Do("LLEN", "done").Text == strconv.Itoa(enqueued) })
	equal(t, strings.Contains(worker.Output(), "ERROR"), false)
	load.finish(c.Nodes[4])
	checkSpread(t, c.Nodes[3], keys)
	for _, node := range c.Nodes {
		equal(t, strings.Contains(node.Connect().Do("INFO", "errorstats").Text, "CROSSSLOT"), false)
	}
}

func TestProgramsSidekiqLosesNoJobWithItsLeader(t *testing.T) {
	const jobs = 1500
	need(t, "sidekiq", "-V")
	leader, followers := startCluster(t, 3).Roles()
	t.Setenv("REDIS_URL", "redis://"+followers[0].RESP)
	application, conn := filepath.Join(clientsDir(t), "jobs.rb"), followers[1].Connect()
	worker := rig.Spawn(t, exec.Command("sidekiq", "-r", application, "-c", "5"), filepath.Join(t.TempDir(), "log"))
	producer := rig.Spawn(t, exec.Command("ruby", application, strconv.Itoa(jobs)), filepath.Join(t.TempDir(), "log"))
	done := func(n int) func() bool {
		return func() bool { length, _ := strconv.Atoi(conn.Do("LLEN", "done").Text); return length >= n }
	}
	rig.Until(t, "the first jobs", done(100))
	equal(t, producer.Running(), true)
	leader.Kill()
	equal(t, producer.Wait(), 0)
	rig.Until(t, "every job, and the scheduled one", done(jobs+1))
	results := conn.Do("LRANGE", "done", "0", "-1").Texts()
	slices.Sort(results)
	equal(t, [2]int{len(results), len(slices.Compact(results))}, [2]int{jobs + 1, jobs + 1})
	equal(t, strings.Contains(worker.Output(), "ERROR"), false)
}

func TestProgramsForThreeCPUsReachOneDigest(t *testing.T) {
	need(t, "qemu-aarch64", "--version")
	c := rig.NewCluster(t, binary, 3, "--election-timeout=2s", "--request-timeout=30s")
	for i, target := range []struct{ env, emulator string }{{"GOAMD64=v3", "qemu-x86_64 -cpu max"}, {"GOARCH=arm64", "qemu-aarch64"}} {
		path := filepath.Join(t.TempDir(), "zraft")
		if output, err := exec.Command("env", "CGO_ENABLED=0", target.env, "go", "build", "-o", path+".real", "../cmd/zraft").CombinedOutput(); err != nil {
			t.Fatalf("%v\n%s", err, output)
		}
		must(t, os.WriteFile(path, fmt.Appendf(nil, "#!/bin/sh\nexec %s \"$0.real\" \"$@\"\n", target.emulator), 0o755))
		c.Nodes[i+1].Binary = path
	}
	conn, rng := c.Start().Nodes[0].Connect(), rand.New(rand.NewPCG(resptest.Seed(t), 0))
	keep := func(program string) []string {
		return []string{"EVAL", "return redis.call('rpush', 'results', cmsgpack.pack(pcall(function()\n" + program + "\nend)))", "1", "k"}
	}
	written, err := os.ReadFile("testdata/programs.lua")
	must(t, err)
	var commands [][]string
	for program := range strings.SplitSeq(string(written), "\n\n") {
		commands = append(commands, keep(program))
	}
	const arithmetic = `local t, odd = {}, {0/0, -(0/0), 1/0, -1/0, 1e300, -1e300, 2^63, -2^31 - 1, 5e-324}
for i = 1, 40 do
  local x, y = odd[i] or (math.random() - 0.3) * 10 ^ math.random(-9, 9), odd[i % 23] or math.random() * 9
  for _, f in pairs(math) do if type(f) == 'function' then t[#t + 1] = struct.pack('d', tonumber((select(2, pcall(f, x, y)))) or 0) end end
  t[#t + 1] = struct.pack('ddddfi4l', x * y + x, x ^ y, x % y, x - x, x, x, x) .. string.format('%d %x %g', x, y, x / y) .. bit.tohex(x)
end
return t`
	g, all := commandtest.Generator{Rand: rng, Members: 200}, fsm.Commands()
	for range 100 {
		commands = append(commands, keep(author{rng}.program()))
		for range 30 {
			if cmd := all[rng.IntN(len(all))]; cmd.Has(command.Write) && !cmd.Has(command.Blocking) && !strings.HasPrefix(cmd.Name, "flush") {
				commands = append(commands, g.Command(cmd))
			}
		}
	}
	conn.Pipeline(append(commands, slices.Repeat([][]string{keep(arithmetic)}, 5)...)...)
	equal(t, len(conn.Do("LINDEX", "results", "-1").Text) > 10_000, true)
	c.AwaitEqual()
}
