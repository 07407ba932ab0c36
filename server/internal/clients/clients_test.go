package clients

import (
	"net"
	"testing"
	"testing/synctest"
	"time"

	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/server/internal/pubsub"
	"github.com/zraft/zraft/server/internal/servertest"
)

type fakeConn struct{ addr, endedBy string }

func (c *fakeConn) RemoteAddr() net.Addr { return &net.UnixAddr{Name: c.addr} }
func (c *fakeConn) LocalAddr() net.Addr  { return &net.UnixAddr{Name: "node"} }
func (c *fakeConn) Abandon()             { c.endedBy = "abandon" }
func (c *fakeConn) Interrupt()           { c.endedBy = "interrupt" }
func (c *fakeConn) Kill()                { c.endedBy = "kill" }

func handlers(r *Registry, self *Client) servertest.Handlers {
	return servertest.Handlers{
		"list": r.List, "unblock": r.Unblock, "setname": self.SetName, "getname": self.GetName,
		"kill": func(w *resp.Writer, args [][]byte) error { return r.Kill(self, w, args) },
	}
}

func TestTheRegistryAdmitsUpToItsLimitAndUntilItCloses(t *testing.T) {
	r, conn := NewRegistry(1), new(fakeConn)
	first := r.Add(new(fakeConn))
	if r.Add(conn) != nil {
		t.Fatal("a client past the limit was admitted")
	}
	r.Remove(first)
	second := r.Add(conn)
	r.Close(Conn.Interrupt)
	r.Remove(second)
	if r.Wait(); second.ID != 2 || conn.endedBy != "interrupt" || r.Add(conn) != nil {
		t.Errorf("client %d ended by %q, and %d are left", second.ID, conn.endedBy, r.Len())
	}
}

func TestOthersSeeOnlyWhatWasPublished(t *testing.T) {
	r := NewRegistry(2)
	c := r.Add(&fakeConn{addr: "a"})
	handlers(r, c).Converse(t, `
> setname "two words"
ERR Client names cannot …
> setname worker
OK
> getname
"worker"
> list
"id=1 addr=a laddr=node name= … flags=N db=0 … multi=-1 … cmd=NULL …"
`)
	c.Publish(Status{DB: 3, Stale: true, Queued: 2, Subscriptions: pubsub.Counts{pubsub.Pattern: 4}})
	handlers(r, c).Converse(t, `
> list type pubsub
"id=1 … name=worker … flags=xPr db=3 sub=0 psub=4 ssub=0 multi=2 …"
> list type normal
""
`)
}

func TestKillEndsTheClientsThatMatchEveryFilter(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, own, old, young := NewRegistry(3), &fakeConn{addr: "own"}, &fakeConn{addr: "old"}, &fakeConn{addr: "young"}
		self := r.Add(own)
		r.Add(old)
		time.Sleep(time.Minute)
		r.Add(young)
		handlers(r, self).Converse(t, `
> kill addr young user nobody
ERR No such user 'nobody'
> kill maxage 60 laddr node
1
> kill elsewhere
ERR No such client
> kill own
OK
`)
		if own.endedBy != "abandon" || old.endedBy != "kill" || young.endedBy != "" {
			t.Errorf("the connections are %v, %v and %v", own, old, young)
		}
	})
}

func TestAWaitIsEndedOnce(t *testing.T) {
	r := NewRegistry(1)
	c := r.Add(new(fakeConn))
	unblocked, done := c.Block()
	defer done()
	handlers(r, c).Converse(t, `
> list
"… flags=b …"
> unblock 1 error
1
> unblock 1
0
`)
	if err := <-unblocked; err == nil {
		t.Error("the wait ended as if by a timeout")
	}
}
