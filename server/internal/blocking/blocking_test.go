package blocking

import (
	"context"
	"errors"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/server/internal/servertest"
	"github.com/zraft/zraft/server/internal/shard"
)

// A fakeCluster is a state machine behind a log, which takes commitTime for each entry.
type fakeCluster struct {
	*Waiters
	state  *fsm.State
	adrift chan struct{}

	mu      sync.Mutex
	last    chan struct{} // is closed once the latest entry has been applied
	entries int
	errs    []error // of the next entries
}

const commitTime = time.Millisecond

func inBubble(t *testing.T, test func(*testing.T, *fakeCluster)) {
	synctest.Test(t, func(t *testing.T) {
		f := &fakeCluster{state: fsm.New(), adrift: make(chan struct{}), last: make(chan struct{})}
		close(f.last)
		f.Waiters = New(fakeNode{f}, f.state, f)
		f.state.Notify(func(keys []fsm.Key) { f.Wake(keys, false) })
		if test(t, f); f.Len() != 0 {
			t.Errorf("%d clients still count as blocked", f.Len())
		}
	})
}

type fakeNode struct{ *fakeCluster }

func (fakeNode) Sync(context.Context) (uint64, error) { return 0, nil }
func (fakeNode) WatchKeys() func()                    { return func() {} }
func (n fakeNode) Adrift() <-chan struct{}            { return n.adrift }

func (*fakeCluster) Sharded() bool        { return false }
func (*fakeCluster) Refusal([]byte) error { return nil }

func (*fakeCluster) Slot(int, []byte) int { return 0 }
func (*fakeCluster) OneTurn([]byte) bool  { return true }
func (*fakeCluster) Sync() error          { return nil }
func (*fakeCluster) Fail()                {}
func (*fakeCluster) FailShard(int)        {}
func (*fakeCluster) Failed(int) bool      { return false }

func (f *fakeCluster) Begin(r cluster.Request) func() ([]resp.Reply, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	var (
		replies      []resp.Reply
		err          error
		before, done = f.last, make(chan struct{})
	)
	if f.last, f.entries = done, f.entries+1; len(f.errs) > 0 {
		err, f.errs = f.errs[0], f.errs[1:]
	}
	go func() {
		defer close(done)
		<-before
		if time.Sleep(commitTime); err == nil {
			replies, err = f.state.Apply(1, r.Ops, true)
		}
	}()
	return func() ([]resp.Reply, error) {
		<-done
		return replies, err
	}
}

func (f *fakeCluster) Do(r cluster.Request, mode shard.Mode) ([]resp.Reply, error) {
	if mode == shard.Write {
		return f.Begin(r)()
	}
	return f.state.ReadStale(1, r.Ops)
}

func request(line string) cluster.Request {
	return cluster.Request{Ops: fsm.Op{Args: servertest.Args(line)}.Append(nil), Count: 1}
}

// elsewhere runs a write as a client of another node would.
func (f *fakeCluster) elsewhere(line string) { _, _ = f.Do(request(line), shard.Write) }

type client struct {
	reply     chan string
	gone      chan struct{}
	unblocked chan error
	hungUp    bool
}

func newClient() *client {
	return &client{reply: make(chan string, 1), gone: make(chan struct{}), unblocked: make(chan error, 1)}
}

func (c *client) pause() Pause {
	return Pause{Gone: c.gone, Unblocked: c.unblocked, Close: func() bool { return c.hungUp }, Resume: func() {}}
}

func settle() {
	time.Sleep(10 * commitTime)
	synctest.Wait()
}

// block starts a command, and returns once it has been answered or is asleep.
func (f *fakeCluster) block(line string) *client {
	c, args := newClient(), servertest.Args(line)
	spec, _ := fsm.Lookup(args)
	keys, timeout, _ := fsm.Awaits(spec, args)
	go func() {
		c.reply <- servertest.Show(f.Run(Command{Spec: spec, Op: fsm.Op{Args: args}, Keys: keys, Timeout: timeout, Cluster: f, Pause: c.pause}))
	}()
	settle()
	return c
}

const stillWaiting = "(waiting)"

func (c *client) want(t *testing.T, want string) {
	t.Helper()
	got := stillWaiting
	if settle(); len(c.reply) > 0 {
		got = <-c.reply
	}
	if got != want && !strings.HasPrefix(got, want+" ") {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestWaitersAreServedInOrderOfArrival(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fakeCluster) {
		first, second, third := f.block("BLPOP k 0"), f.block("BLPOP other k k 0"), f.block("BLPOP k 1")
		f.elsewhere("RPUSH k a b")
		first.want(t, `["k" "a"]`)
		second.want(t, `["k" "b"]`)
		third.want(t, stillWaiting)
		time.Sleep(time.Second)
		third.want(t, "nil")
	})
}

func TestAWriteTakesPopsAlongAndThoseThatTheirMovesServe(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fakeCluster) {
		mover, worker, before := f.block("BLMOVE a b LEFT LEFT 0"), f.block("BLPOP b 0"), f.entries
		replies, _ := f.Write(f, request("RPUSH a job"))
		mover.want(t, `"job"`)
		worker.want(t, `["b" "job"]`)
		if got := servertest.Show(replies...); got != "1" || f.entries != before+1 {
			t.Errorf("the push gives %s, after %d entries", got, f.entries-before)
		}
	})
}

func TestAWrongGuessEndsNoWait(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fakeCluster) {
		c := f.block("BZPOPMIN k 0")
		_, _ = f.Write(f, request(`EVAL "redis.call('set', KEYS[1], 1)" 1 k`))
		c.want(t, stillWaiting)
		f.elsewhere("DEL k")
		f.elsewhere("ZADD k 1 m")
		c.want(t, `["k" "m" "1"]`)
	})
}

func TestAMemberTakenAsTheWaitEndsIsNotLost(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fakeCluster) {
		c := f.block("BLPOP k 0")
		f.elsewhere("RPUSH k a") // which has started an attempt
		c.unblocked <- nil
		c.want(t, `["k" "a"]`)
	})
}

func TestAWaitOutlastsAChangeOfLeaderButNotAnUncertainPop(t *testing.T) {
	for err, want := range map[error]string{cluster.ErrUnavailable: `["k" "a"]`, cluster.ErrUncertain: "UNCERTAIN"} {
		inBubble(t, func(t *testing.T, f *fakeCluster) {
			c := f.block("BLPOP k 0")
			f.errs = []error{nil, err}
			f.elsewhere("RPUSH k a")
			c.want(t, want)
		})
	}
}

func TestEveryWayThatAWaitEnds(t *testing.T) {
	for _, line := range []string{"BLPOP k 0", "XREAD BLOCK 0 STREAMS k $"} {
		for want, end := range map[string]func(*fakeCluster, *client){
			"nil":              func(_ *fakeCluster, c *client) { c.unblocked <- nil },
			"UNBLOCKED":        func(_ *fakeCluster, c *client) { c.unblocked <- errors.New("UNBLOCKED") },
			"CLUSTERDOWN no":   func(f *fakeCluster, _ *client) { close(f.adrift) },
			errClosing.Error(): func(_ *fakeCluster, c *client) { close(c.gone) },
			"":                 func(_ *fakeCluster, c *client) { c.hungUp = true; close(c.gone) },
		} {
			inBubble(t, func(t *testing.T, f *fakeCluster) {
				c := f.block(line)
				end(f, c)
				c.want(t, want)
				f.elsewhere("RPUSH k a")
				if settle(); f.state.Length(fsm.Key{Name: "k"}) != 1 {
					t.Errorf("%s took a member after it had ended with %q", line, want)
				}
			})
		}
	}
}

func TestEveryReaderOfAStreamGetsOnlyWhatIsNew(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fakeCluster) {
		f.elsewhere("XADD s 1 old 1")
		readers := []*client{f.block("XREAD BLOCK 0 STREAMS s $"), f.block("XREAD BLOCK 0 STREAMS s $")}
		f.elsewhere("XADD s 2 new 2")
		for _, c := range readers {
			c.want(t, `[["s" [["2-0" ["new" "2"]]]]]`)
		}
	})
}

// A group has committed entry 5, and its third member applies that at some time.
type group struct{ catchesUp time.Time }

func (group) Sync(context.Context) (uint64, error)      { return 5, nil }
func (group) Status() cluster.Status                    { return cluster.Status{ID: "self"} }
func (group) Overview(context.Context) cluster.Overview { return cluster.Overview{} }

func (g group) Members(context.Context) []cluster.Member {
	current, slow := &cluster.Status{AppliedIndex: 5}, &cluster.Status{AppliedIndex: 4}
	if time.Now().After(g.catchesUp) {
		slow = current
	}
	return []cluster.Member{{ID: "self", Status: current}, {ID: "quick", Status: current}, {ID: "slow", Status: slow}, {ID: "down"}}
}

func TestWaitCountsTheOtherNodesThatHaveApplied(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fakeCluster) {
		g := group{time.Now().Add(time.Second)}
		servertest.Handlers{
			"wait":    func(w *resp.Writer, args [][]byte) error { return f.Wait(g, newClient().pause, w, args[1:]) },
			"in-exec": func(w *resp.Writer, args [][]byte) error { return f.Wait(g, nil, w, args[1:]) },
		}.Converse(t, `
> in-exec 2 0
1
> wait 2 500
1
> wait 2 0
2
> wait 2 -1
ERR timeout is negative
`)
	})
}
