package stats

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/server/internal/pubsub"
	"github.com/zraft/zraft/server/internal/servertest"
)

// A slowReplica has one more key each time that it is asked.
type slowReplica struct {
	*fsm.State
	delay time.Duration
	asked int
}

func (r *slowReplica) Stats(int64) fsm.Stats {
	time.Sleep(r.delay)
	r.asked++
	return fsm.Stats{Databases: []fsm.DatabaseStats{{Keys: r.asked}}}
}

func newStats(replica Replica) *Stats {
	none := func() int { return 0 }
	return New(Sources{Replica: replica, Clients: none, HTTPClients: none, Blocked: none, Subscriptions: func(pubsub.Kind) int { return 0 }})
}

func info(s *Stats, sections string) string {
	var w resp.Writer
	_ = s.Info(&w, servertest.Args(sections))
	return string(w.Cut().Contents())
}

func wantLines(t *testing.T, text string, lines ...string) {
	t.Helper()
	for _, line := range lines {
		if !strings.Contains(strings.ReplaceAll(text, "\r", ""), "\n"+line+"\n") {
			t.Errorf("there is no line %q in %.500q", line, text)
		}
	}
}

func TestAResetIsSeenByInfoAndNotByPrometheus(t *testing.T) {
	s := newStats(fsm.New())
	s.CountCommand(command.Named("get"))
	s.CountError(resp.Error("OOM no room"))
	wantLines(t, info(s, "stats errorstats"), "total_commands_processed:1", "total_error_replies:1", "errorstat_OOM:count=1")

	_ = s.Reset(new(resp.Writer), nil)
	s.CountError(resp.Error("MINE from a script"))
	wantLines(t, info(s, "STATS errorstats"), "total_commands_processed:0", "total_error_replies:1", "# Errorstats\nerrorstat_MINE:count=1")

	page := httptest.NewRecorder()
	s.Handler(prometheus.NewRegistry()).ServeHTTP(page, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	wantLines(t, page.Body.String(), `zraft_commands_total{command="get"} 1`, `zraft_errors_total{kind="OOM"} 1`, `zraft_errors_total{kind="ERR"} 1`)
}

func TestErrorCodesAreBounded(t *testing.T) {
	s := newStats(fsm.New())
	for i := range maxErrorCodes + 10 {
		s.CountError(resp.Error(fmt.Sprint("E", i)))
	}
	s.CountError(resp.Error("E0 again"))
	s.CountError(resp.Error("A:B would break the format"))
	wantLines(t, info(s, "errorstats"), "errorstat_E0:count=2", "errorstat_ERR:count=11")
}

func TestInfoDoesNotWaitLongForABusyReplica(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const one = "db0:keys=1,expires=0,avg_ttl=0,subexpiry=0"
		replica := new(slowReplica)
		s := newStats(replica)
		wantLines(t, info(s, "keyspace"), one)

		replica.delay = time.Minute
		began := time.Now()
		wantLines(t, info(s, "keyspace")+info(s, "keyspace"), one)
		if took := time.Since(began); took != 2*keyCountWait {
			t.Errorf("two reports took %v", took)
		}
		time.Sleep(2 * time.Minute)
		if keys := s.keyCounts.get(fsm.New()); replica.asked != 2 {
			t.Errorf("the replica was asked %d times, want 2; the counts are %v", replica.asked, keys)
		}
	})
}
