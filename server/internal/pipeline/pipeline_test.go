package pipeline

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/server/internal/conn"
	"github.com/zraft/zraft/server/internal/servertest"
)

// A fixture is a pipeline whose cluster echoes the name of each operation. Those named W… write.
type fixture struct {
	*Pipeline
	sent     bytes.Buffer
	requests []string
	timed    int
	errors   int
	turn     int   // operations that the cluster runs at a time
	err      error // of the next request but turnsOK
	turnsOK  int
}

func (f *fixture) TimeRequest(bool, time.Duration) {}
func (f *fixture) CountError(resp.Reply)           { f.errors++ }

func newFixture() *fixture {
	f := &fixture{turn: 100}
	f.Pipeline = New(Config{Run: f.run, Timed: func([][]byte, time.Duration) { f.timed++ }, Stats: f, Budget: &conn.Budget{Limit: 1 << 30}}, &f.sent)
	return f
}

func (f *fixture) run(r cluster.Request, writes bool) (replies []resp.Reply, _ error) {
	f.requests = append(f.requests, fmt.Sprintf("ops=%d writes=%v costly=%v", r.Count, writes, r.Costly))
	if f.err != nil && len(f.requests) > f.turnsOK {
		return nil, f.err
	}
	for op := range fsm.Ops(r.Ops) {
		replies = append(replies, status(string(op.Args[1])))
	}
	return replies[:min(len(replies), f.turn)], nil
}

func status(text string) resp.Reply { return resp.Raw([]byte("+" + text + "\r\n")) }

func op(name string) fsm.Op { return fsm.Op{Args: [][]byte{[]byte("get"), []byte(name)}} }

// add adds a command for each word. One in lower case is answered by the session.
func (f *fixture) add(words string) {
	for word := range strings.FieldsSeq(words) {
		if word[0] >= 'a' {
			f.AddReply(status(word))
		} else {
			f.Add(op(word), word[0] == 'W', nil)
		}
		f.EndCommand()
	}
}

func (f *fixture) want(t *testing.T, replies string, requests ...string) {
	t.Helper()
	f.Flush()
	f.Send()
	if got := servertest.Show(resp.Raw(f.sent.Bytes())); got != replies {
		t.Errorf("the replies are %.200s, want %s", got, replies)
	}
	if got, want := strings.Join(f.requests, ", "), strings.Join(requests, ", "); got != want {
		t.Errorf("the requests were %s, want %s", got, want)
	}
}

func TestReadsWritesAndKnownRepliesShareOneRequest(t *testing.T) {
	f := newFixture()
	f.add("pong R1 W1")
	f.AddTransaction(op("begin"), []fsm.Op{op("T1"), op("T2")}, false, func(replies []resp.Reply) {
		f.Write(status(strings.ReplaceAll(servertest.Show(replies...), " ", "/")))
	})
	f.add("R2 pong")
	f.want(t, "pong R1 W1 begin/T1/T2 R2 pong", "ops=6 writes=true costly=false")
	if f.timed != 5 {
		t.Errorf("%d commands were timed, want the 5 that the client sent to the cluster", f.timed)
	}
}

func TestWhatATurnLeavesIsSentAgain(t *testing.T) {
	f := newFixture()
	f.turn = 2
	f.add("W1 R1 pong R2")
	f.want(t, "W1 R1 pong R2", "ops=3 writes=true costly=false", "ops=1 writes=false costly=false")
}

func TestAFailureLeavesOnlyTheUnansweredWritesUncertain(t *testing.T) {
	f := newFixture()
	f.turn, f.turnsOK, f.err = 1, 1, cluster.ErrUncertain
	f.add("W1 W2 pong R1")
	f.want(t, fmt.Sprint("W1 ", cluster.ErrUncertain, " pong ", cluster.ErrUnavailable), "ops=3 writes=true costly=false", "ops=2 writes=true costly=false")
	if f.errors != 2 {
		t.Errorf("%d errors were counted", f.errors)
	}
}

func TestCostlyReadsStayOutOfTheLog(t *testing.T) {
	f := newFixture()
	f.add("W1")
	f.ExpectCostlyReads()
	f.add("R1")
	f.want(t, "W1 R1", "ops=1 writes=true costly=false", "ops=1 writes=false costly=true")
}

func TestNothingMoreRunsForAClientThatHasGone(t *testing.T) {
	f := newFixture()
	r, w := io.Pipe()
	_ = r.CloseWithError(errors.New("gone"))
	f.Redirect(w)
	f.turn = 1
	f.add("W1 W2 W3")
	f.want(t, "", "ops=3 writes=true costly=false")
}

func TestMutedCommandsRunWithoutAReply(t *testing.T) {
	f := newFixture()
	for _, step := range [][2]string{{"skip", "W1 W2"}, {"off", "W3 pong"}, {"on", "W4"}} {
		f.AddReply(f.Cut(f.SetReplyMode(&f.Out, servertest.Args("reply "+step[0]))))
		f.EndCommand()
		f.add(step[1])
	}
	f.want(t, "W2 OK W4", "ops=4 writes=true costly=false")
}

func TestALargeReplyGivesWayWhenTheBudgetIsUsedUp(t *testing.T) {
	f, large := newFixture(), strings.Repeat("W", largeReplyBytes)
	f.cfg.Budget.Overdraw(1 << 30)
	f.add("R1 " + large)
	f.want(t, "R1 "+replyDropped, "ops=2 writes=true costly=false")

	f = newFixture()
	f.add(large)
	if f.want(t, large, "ops=1 writes=true costly=false"); f.cfg.Budget.Used() != 0 {
		t.Errorf("%d bytes of the budget were not given back", f.cfg.Budget.Used())
	}
}

func TestACommandCostsNoAllocation(t *testing.T) {
	f, command, replies := newFixture(), op("W"), make([]resp.Reply, 100)
	f.cfg.Run = func(r cluster.Request, _ bool) ([]resp.Reply, error) { return replies[:r.Count], nil }
	if n := testing.AllocsPerRun(10, func() {
		for range replies {
			f.Add(command, true, nil)
		}
		f.Flush()
	}); n > 1 {
		t.Errorf("a flush takes %v allocations, want only the buffer of its request", n)
	}
}
