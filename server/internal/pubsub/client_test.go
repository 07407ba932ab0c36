package pubsub

import (
	"context"
	"log/slog"
	"net"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/server/internal/conn"
	"github.com/zraft/zraft/server/internal/servertest"
)

// A fakeMark lies at an index, which the node takes a second to reach.
type fakeMark struct {
	index uint64
	err   error
}

func (m fakeMark) Covers(news cluster.News) bool { return news.Index <= m.index }

func (m fakeMark) Wait(context.Context) error {
	time.Sleep(time.Second)
	return m.err
}

// A fixture is a hub with one client, and that client's connection.
type fixture struct {
	*Client
	nextMark fakeMark
	adrift   chan struct{}

	mu    sync.Mutex
	sent  []byte
	ended bool
}

func (f *fixture) RemoteAddr() net.Addr { return new(net.TCPAddr) }
func (f *fixture) CapOutput(int)        {}
func (f *fixture) AtEnd(func())         {}
func (f *fixture) Send()                {}
func (f *fixture) Abandon()             { f.Kill() }
func (f *fixture) Interrupt()           { f.Kill() }

func (f *fixture) Kill() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.ended = true
}

func (f *fixture) Push(p []byte) (int, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.sent = append(f.sent, p...)
	return len(p), nil
}

func (f *fixture) Write(r resp.Reply) {
	data, _ := r.Bytes(resp.MaxReplyBytes)
	_, _ = f.Push(data)
}

const clientBytes = 4096

func inBubble(t *testing.T, test func(*testing.T, *fixture)) {
	synctest.Test(t, func(t *testing.T) {
		f, budget := &fixture{adrift: make(chan struct{})}, &conn.Budget{Limit: 1 << 20}
		hub := NewHub(t.Context(), Config{
			Budget: budget, ClientBytes: clientBytes, Logger: slog.New(slog.DiscardHandler),
			Mark: func() Mark { return f.nextMark }, Adrift: func() <-chan struct{} { return f.adrift },
		})
		go hub.Run()
		f.Client = hub.NewClient(f, f, new(resp.Writer))
		test(t, f)
		f.Close()
		if time.Sleep(time.Minute); budget.Used() != 0 {
			t.Errorf("%d bytes of the budget were not given back", budget.Used())
		}
	})
}

// change runs a command whose mark lies at an index.
func (f *fixture) change(index uint64, change func(Kind, [][]byte), kind Kind, names string) {
	f.TakeTurn()
	defer f.GiveTurn()
	f.nextMark.index = index
	change(kind, servertest.Args(names))
	f.Commit(f.out.Cut())
}

func (f *fixture) publish(index uint64, channel, payload string) {
	f.hub.Post(cluster.News{Index: index, Messages: []fsm.Message{{Channel: []byte(channel), Payload: []byte(payload)}}})
}

func (f *fixture) want(t *testing.T, sent string, ended bool) {
	t.Helper()
	time.Sleep(time.Minute)
	f.mu.Lock()
	defer f.mu.Unlock()
	if got := strings.ReplaceAll(servertest.Show(resp.Raw(f.sent)), `"`, ""); got != sent || f.ended != ended {
		t.Errorf("the client got %.300s, and ended is %v; want %s and %v", got, f.ended, sent, ended)
	}
	f.sent = nil
}

func TestASubscriberGetsExactlyTheMessagesBetweenItsMarks(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fixture) {
		f.change(1, f.Subscribe, Channel, "news")
		f.change(2, f.Subscribe, Pattern, "n*")
		f.change(3, f.Unsubscribe, Channel, "")
		for i, payload := range []string{"one", "two", "three", "four"} {
			f.publish(uint64(i+1), "news", payload)
		}
		f.want(t, "[subscribe news 1] [message news two] [psubscribe n* 2] [message news three] [pmessage n* news three] "+
			"[unsubscribe news 1] [pmessage n* news four]", false)
	})
}

func TestOnlyALossAfterItsMarkDropsASubscriber(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fixture) {
		f.change(10, f.Subscribe, Channel, "c")
		f.hub.Post(cluster.News{Index: 5})
		for range 3 { // more than it may hold
			f.publish(9, "c", strings.Repeat("x", clientBytes/2))
		}
		f.publish(11, "c", "new")
		f.want(t, "[subscribe c 1] [message c new]", false)
		f.hub.Post(cluster.News{Index: 12})
		f.publish(13, "c", "after the gap")
		f.want(t, "", true)
	})
}

func TestASlowSubscriberIsDroppedAndHoldsUpNoOther(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fixture) {
		f.change(0, f.Subscribe, Channel, "c")
		f.want(t, "[subscribe c 1]", false)
		dropped := make(chan error, 1)
		slow := f.hub.join(func(cause error) { dropped <- cause })
		defer slow.leave()
		_ = slow.add(Channel, "c")
		slow.commit(resp.Reply{})
		slow.settle()
		payload := strings.Repeat("x", clientBytes/2)
		for range 2 {
			f.publish(1, "c", payload)
			f.want(t, "[message c "+payload+"]", false)
		}
		if len(dropped) == 0 {
			t.Error("the subscriber that takes nothing was not dropped")
		}
	})
}

func TestMessagesWaitWhileTheConnectionHasTheTurn(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fixture) {
		f.change(0, f.Subscribe, Channel, "c")
		f.want(t, "[subscribe c 1]", false)
		f.TakeTurn()
		f.publish(1, "c", "later")
		f.want(t, "", false)
		f.GiveTurn()
		f.want(t, "[message c later]", false)
	})
}

func TestAChangeThatFailsEndsTheConnection(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fixture) {
		f.nextMark.err = cluster.ErrUnavailable
		f.change(0, f.Subscribe, Channel, "c")
		f.publish(1, "c", "unseen")
		f.want(t, cluster.ErrUnavailable.Error(), true)
	})
}

func TestANodeThatIsCutOffDropsItsSubscribers(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fixture) {
		f.change(0, f.Subscribe, Shard, "c")
		f.want(t, "[ssubscribe c 1]", false)
		servertest.Handlers{"numsub": f.hub.NumSub, "shardnumsub": f.hub.NumSub, "shardchannels": f.hub.Channels}.Converse(t, `
> numsub c
["c" 0]
> shardnumsub c
["c" 1]
> shardchannels ?
["c"]
`)
		close(f.adrift)
		f.want(t, "", true)
	})
}

// Celery's connection for results sends nothing else, for months.
func TestConfirmationsDoNotAddUpToTheLimitOfOneReply(t *testing.T) {
	inBubble(t, func(t *testing.T, f *fixture) {
		f.out.Hold(resp.MaxReplyBytes - 100)
		f.change(0, f.Unsubscribe, Channel, "c")
		if room := f.out.Room(); room != resp.MaxReplyBytes {
			t.Errorf("the next reply has room for only %d bytes", room)
		}
	})
}
