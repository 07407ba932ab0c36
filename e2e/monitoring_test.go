package e2e

import (
	"encoding/json"
	"net/http"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/zraft/zraft/e2e/internal/rig"
)

const alertRules = "../deploy/helm/zraft/files/alerts.yaml"

func get(t *testing.T, node *rig.Node, path string) (int, string) {
	t.Helper()
	status, body, err := node.Get(path)
	must(t, err)
	return status, body
}

func TestMetrics(t *testing.T) {
	c := startGuarded(t, 3, "--log-format=json", "--pprof")
	leader, followers := c.Roles()
	converse(t, leader.Connect(), "> ZADD z 1 a\n1\n> ZADD z 2 b\n1\n> GET z\nWRONGTYPE …\n> EVALSHA_RO none 0\nNOSCRIPT …\n> ZRAFT SNAPSHOT\n…")
	_, metrics := get(t, leader, "/metrics")
	contains(t, metrics, `zraft_commands_total{command="zadd"} 2`, `zraft_errors_total{kind="WRONGTYPE"} 1`, "zraft_is_leader 1", "zraft_keys 1",
		`zraft_request_duration_seconds_count{kind="write"} 2`, "zraft_batch_commands_sum 2", "zraft_snapshot_duration_seconds_count 1",
		`zraft_follower_lag_entries{member="`+followers[0].Advertise+`"}`, "zraft_members_unreachable 0", `zraft_errors_total{kind="NOSCRIPT"} 1`)

	t.Run("the dashboard and the alerts use only what exists", func(t *testing.T) {
		dashboard := readFile(t, "../deploy/grafana-dashboard.json")
		equal(t, json.Valid([]byte(dashboard)), true)
		names := regexp.MustCompile(`\b(zraft|go|process)_\w+`).FindAllString(dashboard+readFile(t, alertRules), -1)
		equal(t, len(names) > 30, true)
		for _, name := range names {
			if !regexp.MustCompile(`(?m)^` + name + `[{ ]`).MatchString(metrics) {
				t.Errorf("there is no metric %s", name)
			}
		}
	})

	t.Run("promtool", func(t *testing.T) {
		need(t, "promtool", "--version")
		for _, args := range []string{"check metrics", "check rules " + alertRules, "test rules testdata/alerts-test.yaml"} {
			cmd := exec.Command("promtool", strings.Fields(args)...)
			cmd.Stdin = strings.NewReader(metrics)
			if output, err := cmd.CombinedOutput(); err != nil {
				t.Errorf("promtool %s: %v\n%s", args, err, output)
			}
		}
	})

	t.Run("the Redis exporter", func(t *testing.T) {
		need(t, "prometheus-redis-exporter", "-version")
		exporter := &rig.Node{HTTP: rig.FreeAddr()}
		rig.Spawn(t, exec.Command("prometheus-redis-exporter", "-redis.addr", leader.RESP, "-redis.password", readOnlyPassword,
			"-web.listen-address", exporter.HTTP, "-check-keys", "db0=z"), filepath.Join(t.TempDir(), "log"))
		var scraped string
		rig.Eventually(t, "a scrape", func() (err error) {
			_, scraped, err = exporter.Get("/metrics")
			return err
		})
		contains(t, scraped, "\nredis_up 1", `redis_db_keys{db="db0"} 1`, `redis_key_size{db="db0",key="z"} 2`, "redis_slowlog_length", "redis_memory_used_bytes")
	})

	t.Run("profiles need the password", func(t *testing.T) {
		status, _ := get(t, leader, "/debug/pprof/heap")
		equal(t, status, http.StatusUnauthorized)
		status, _ = get(t, &rig.Node{HTTP: ":" + password + "@" + leader.HTTP}, "/debug/pprof/heap")
		equal(t, status, http.StatusOK)
	})

	t.Run("logs are JSON, and quiet when all is well", func(t *testing.T) {
		before := leader.Output()
		startLoad(t, 2, c.Nodes...).finish(leader)
		equal(t, leader.Output(), before)
		for line := range strings.Lines(before) {
			equal(t, json.Valid([]byte(line)), true)
		}
	})

	followers[0].Kill()
	rig.Until(t, "the leader to miss a member", func() bool {
		_, metrics := get(t, leader, "/metrics")
		return strings.Contains(metrics, "zraft_members_unreachable 1")
	})
}

func TestSlowlog(t *testing.T) {
	t.Parallel()
	node := startCluster(t, 1, "--slowlog-threshold=1h").Nodes[0]
	status, _ := get(t, node, "/debug/pprof/heap")
	equal(t, status, http.StatusNotFound)
	converse(t, node.Connect(), `
		> CLIENT SETNAME me
		OK
		> SLOWLOG GET
		[]
		> CONFIG SET slowlog-log-slower-than 0 slowlog-max-len 2
		OK
		> SET k `+strings.Repeat("v", 130)+`
		OK
		> AUTH default secret
		OK
		> DEL `+strings.Repeat("k ", 40)+`
		1
		> SLOWLOG GET
		[[1 … ["DEL" "k" … "... (10 more arguments)"] "127.0.0.1:…" "me"] [0 … ["SET" "k" "v…v... (2 more bytes)"] …]]
		> CONFIG SET slowlog-log-slower-than -1
		OK
		> SLOWLOG LEN
		2
		> SLOWLOG RESET
		OK
		> SLOWLOG LEN
		0`)
}

func TestASlowlogThresholdOfZeroRecordsEveryCommand(t *testing.T) {
	t.Parallel()
	conn := startCluster(t, 1, "--slowlog-threshold=0s").Nodes[0].Connect()
	equal(t, conn.Do("CONFIG", "GET", "slowlog-log-slower-than").Items[1].Text, "0")
}
