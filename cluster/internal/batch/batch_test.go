package batch

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/zraft/zraft/cluster/internal/call"
	"github.com/zraft/zraft/cluster/internal/entry"
	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/view"
	"github.com/zraft/zraft/cluster/internal/wait"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/resp"
)

const timeout = 5 * time.Second

// A shard is a Sender whose every attempt the test ends by hand.
type shard struct {
	Queues
	views    *view.Current
	level    atomic.Uint32
	floor    atomic.Uint64
	busy     atomic.Bool
	index    chan uint64       // answers the marker
	applied  chan []resp.Reply // nil if the node has no replica
	attempts chan attempt
}

type attempt struct {
	entry.Entry
	done chan Result
}

func start(t *testing.T, hasReplica bool) *shard {
	s := &shard{views: view.New(t.Context(), "self"), index: make(chan uint64), attempts: make(chan attempt, 1)}
	if hasReplica {
		s.applied = make(chan []resp.Reply, 1)
	}
	s.Queues = NewQueues(Config{
		Timeout: timeout, FindIndex: func(time.Time) (uint64, error) { return <-s.index, nil },
		LastBusy: func() (at time.Time) {
			if s.busy.Load() {
				at = time.Now()
			}
			return at
		},
	})
	s.views.Set(peer.Target{ID: "leader"}, 1)
	go (&Writer{Queue: s.Writes, Sender: s}).Run(t.Context())
	return s
}

func (s *shard) Leader() *view.View { return s.views.Get() }

func (s *shard) Header() entry.Entry {
	return entry.Entry{Level: fsm.Level(s.level.Load()), Floor: s.floor.Add(1)}
}

func (s *shard) Expect(uint64) (<-chan []resp.Reply, func()) { return s.applied, func() {} }

func (s *shard) Send(v *view.View, e entry.Entry, _ time.Duration) (<-chan Result, error) {
	if !v.Known() {
		return nil, call.ErrNotLeader
	}
	a := attempt{e, make(chan Result, 1)}
	s.attempts <- a
	return a.done, nil
}

func (s *shard) write(op string) *Future { return s.Writes.Push(Request{Ops: []byte(op), Count: 1}) }

func replies(texts ...string) (replies []resp.Reply) {
	for _, text := range texts {
		replies = append(replies, resp.Raw([]byte(text)))
	}
	return replies
}

func expect(t *testing.T, f *Future, want string) {
	t.Helper()
	got, err := f.Wait()
	if err != nil || len(got) != 1 {
		t.Fatalf("got %v, %v; want %q", got, err, want)
	} else if text, _ := got[0].Bytes(100); string(text) != want {
		t.Errorf("got %q, want %q", text, want)
	}
}

func expectError(t *testing.T, f *Future, want error) {
	t.Helper()
	if _, err := f.Wait(); !errors.Is(err, want) {
		t.Errorf("got %v, want %v", err, want)
	}
}

// onBothKinds runs a test for the node's own shard, and for another.
func onBothKinds(t *testing.T, test func(*testing.T, *shard)) {
	for name, hasReplica := range map[string]bool{"own shard": true, "another shard": false} {
		t.Run(name, func(t *testing.T) { synctest.Test(t, func(t *testing.T) { test(t, start(t, hasReplica)) }) })
	}
}

var errLost = errors.New("the connection broke")

func TestRequestsThatArriveMeanwhileShareTheNextBatch(t *testing.T) {
	onBothKinds(t, func(t *testing.T, s *shard) {
		a := s.write("a")
		first := <-s.attempts
		b, c := s.write("b"), s.write("c")
		first.done <- Result{Replies: replies("1")}
		second := <-s.attempts
		if string(second.Payload) != "bc" || second.Sequence != first.Sequence+1 {
			t.Errorf("after batch %d comes batch %d, with %q", first.Sequence, second.Sequence, second.Payload)
		}
		second.done <- Result{Replies: replies("2")} // the entry had no share left for c
		d := s.write("d")
		third := <-s.attempts
		third.done <- Result{Replies: replies("3", "4")[:len(third.Payload)]}
		if third.Payload[0] != 'c' {
			t.Errorf("what was left unrun is followed by %q", third.Payload)
		} else if len(third.Payload) == 1 {
			(<-s.attempts).done <- Result{Replies: replies("4")}
		}
		for i, f := range []*Future{a, b, c, d} {
			expect(t, f, fmt.Sprint(i+1))
		}
	})
}

func TestABatchInDoubtKeepsItsNameUntilItIsAnswered(t *testing.T) {
	onBothKinds(t, func(t *testing.T, s *shard) {
		f := s.write("a")
		first := <-s.attempts
		s.write("b")
		s.level.Store(3)
		first.done <- Result{Err: errLost}
		for _, result := range []Result{{Err: call.ErrNotLeader}, {Replies: replies("1")}} {
			again := <-s.attempts
			if again.Sequence != first.Sequence || again.Floor != first.Floor || string(again.Payload) != "a" || again.Level != 3 {
				t.Errorf("%+v is sent again as %+v", first.Entry, again.Entry)
			}
			again.done <- result
		}
		expect(t, f, "1")
	})
}

func TestOnlyAWriteThatReachedNoLogIsUnavailable(t *testing.T) {
	for want, first := range map[error]error{call.ErrUnavailable: call.ErrNotLeader, call.ErrUncertain: errLost} {
		onBothKinds(t, func(t *testing.T, s *shard) {
			began, f := time.Now(), s.write("a")
			a := <-s.attempts
			s.views.Set(peer.Target{}, 1)
			a.done <- Result{Err: first}
			if expectError(t, f, want); time.Since(began) != timeout {
				t.Errorf("it failed after %v", time.Since(began))
			}
		})
	}
}

func TestAnUnansweredBatchIsUncertainAndTheOneBehindItUnavailable(t *testing.T) {
	onBothKinds(t, func(t *testing.T, s *shard) {
		sent := s.write("a")
		<-s.attempts
		behind := s.write("b")
		expectError(t, sent, call.ErrUncertain)
		expectError(t, behind, call.ErrUnavailable)
	})
}

func TestTheOwnReplicaAnswersWhenTheLeaderDoesNot(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := start(t, true)
		f := s.write("a")
		(<-s.attempts).done <- Result{} // committed, with the replies withheld
		synctest.Wait()
		s.applied <- replies("1")
		expect(t, f, "1")
	})
}

func TestLostRepliesAreUncertainAtOnce(t *testing.T) {
	onBothKinds(t, func(t *testing.T, s *shard) {
		began, f := time.Now(), s.write("a")
		a := <-s.attempts
		if a.done <- (Result{}); s.applied != nil {
			s.applied <- nil // it came inside a snapshot
		}
		if expectError(t, f, call.ErrUncertain); time.Since(began) != 0 {
			t.Errorf("it failed after %v", time.Since(began))
		}
	})
}

func TestABusyShardExtendsDeadlinesUpToABound(t *testing.T) {
	onBothKinds(t, func(t *testing.T, s *shard) {
		s.busy.Store(true)
		began, f := time.Now(), s.write("a")
		<-s.attempts
		if expectError(t, f, call.ErrUncertain); time.Since(began) != wait.MaxBusy {
			t.Errorf("it failed after %v", time.Since(began))
		}
	})
}

func TestALeaderThatSaysItIsBusyExtendsThemToo(t *testing.T) {
	onBothKinds(t, func(t *testing.T, s *shard) {
		f := s.write("a")
		for began := time.Now(); time.Since(began) < 3*timeout; time.Sleep(time.Second) {
			(<-s.attempts).done <- Result{Err: call.ErrLeaderBusy, Busy: true}
		}
		(<-s.attempts).done <- Result{Replies: replies("1")}
		expect(t, f, "1")
	})
}

func TestRequestsWaitForTheMarksBeforeThem(t *testing.T) {
	onBothKinds(t, func(t *testing.T, s *shard) {
		first := s.Marks.Mark()
		synctest.Wait()
		second, third := s.Marks.Mark(), s.Marks.Mark()
		s.write("a")
		for _, index := range []uint64{7, 9} {
			if synctest.Wait(); len(s.attempts) > 0 {
				t.Fatalf("a write has overtaken the mark at %d", index)
			}
			s.index <- index
		}
		<-s.attempts
		if !third.Await(t.Context()) || first.Index() != 7 || second.Index() != 9 || third.Index() != 9 {
			t.Errorf("the marks are at %d, %d and %d", first.Index(), second.Index(), third.Index())
		}
	})
}

func TestABatchTakesNoSecondRequestBeyondItsSize(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, stop := context.WithCancel(t.Context())
		q := NewQueues(Config{Timeout: timeout}).Writes
		for _, size := range []int{entry.MaxBatchBytes + 1, entry.MaxBatchBytes - 1, 1, 1} {
			q.Push(Request{Ops: make([]byte, size)})
		}
		var sizes []int
		go q.Serve(ctx, func(b Batch) {
			sizes = append(sizes, len(b))
			b.Confirm(1)
		})
		if synctest.Wait(); !slices.Equal(sizes, []int{1, 2, 1}) {
			t.Errorf("the batches have %v requests", sizes)
		}
		stop()
		synctest.Wait()
		expectError(t, q.Push(Request{}), call.ErrUnavailable)
	})
}
