package peer

import (
	"bytes"
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"os"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/hashicorp/raft"
)

func start(t testing.TB, id raft.ServerID, cluster string) *Network {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	n := New(Options{
		Self: Target{id, l.Addr().String()}, Listener: l, Logger: slog.New(slog.DiscardHandler),
		Profile: func() Profile { return Profile{} },
		Handler: func(_ context.Context, from raft.ServerID, _ Method, body []byte) ([]byte, error) {
			return append([]byte(from), body...), nil
		},
		StreamHandler: func(_ context.Context, _ []byte, body io.Reader) ([]byte, error) { return io.ReadAll(body) },
	})
	n.Listen()
	t.Cleanup(n.Close)
	n.SetCluster(cluster)
	n.Open()
	return n
}

func TestACallReachesOnlyTheNodeThatIsMeant(t *testing.T) {
	a, b, foreign := start(t, "a", "ours"), start(t, "b", "ours"), start(t, "b", "theirs")
	for to, want := range map[Target]string{{"old-b", b.Self.Addr}: `the node is b, not "old-b"`, foreign.Self: "belongs to cluster theirs"} {
		if _, err := a.Call(t.Context(), to, 1, nil); !errors.Is(err, ErrRefused) || !strings.Contains(err.Error(), want) {
			t.Errorf("calling %v: %v", to, err)
		}
	}
	a.Redirect(b.Self, foreign.Self.Addr) // which is out of date, and so is dropped
	_, _ = a.Call(t.Context(), b.Self, 1, nil)
	if body, err := a.Call(t.Context(), b.Self, 1, []byte("!")); string(body) != "a!" {
		t.Errorf("got %q, %v", body, err)
	}
}

func TestAStreamDoesNotWaitForASilentSender(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		here, there := net.Pipe()
		defer there.Close()
		if _, err := io.ReadAll(idleLimited{here}); !errors.Is(err, os.ErrDeadlineExceeded) {
			t.Errorf("got %v", err)
		}
	})
}

// A recording is a connection that has some input, and keeps its output.
type recording struct {
	net.Conn
	in  io.Reader
	out bytes.Buffer
}

func (r *recording) Read(p []byte) (int, error)  { return r.in.Read(p) }
func (r *recording) Write(p []byte) (int, error) { return r.out.Write(p) }

func FuzzServe(f *testing.F) {
	n := start(f, "b", "ours")
	for _, ch := range []channel{channelCalls, channelStream, channelProbe} {
		var seed bytes.Buffer
		if err := errors.Join(writeJSON(&seed, hello{Channel: ch, Cluster: "ours", From: "a", To: "b"}), writeFrame(&seed, []byte{1}, []byte("body"))); err != nil {
			f.Fatal(err)
		}
		f.Add(seed.Bytes())
	}
	f.Add([]byte("\xff\xff\xff\xff"))
	f.Fuzz(func(t *testing.T, input []byte) {
		pipe, _ := net.Pipe()
		conn := &recording{Conn: pipe, in: bytes.NewReader(input)}
		tracked, err := n.track(conn, "", strangers)
		if err != nil {
			t.Fatal(err)
		}
		n.serve(tracked)
		if answer, err := readJSON[welcome](&conn.out); err != nil || answer.Refusal != "" && conn.out.Len() > 0 {
			t.Errorf("the answer is %+v, %v, and %d bytes follow", answer, err, conn.out.Len())
		}
	})
}
