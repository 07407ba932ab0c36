package conn

import (
	"errors"
	"io"
	"net"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

const timeout = 30 * time.Second

// inBubble connects a Guard to a client through memory, and checks that it gives the budget back.
func inBubble(t *testing.T, test func(t *testing.T, g *Guard, client net.Conn)) {
	synctest.Test(t, func(t *testing.T) {
		socket, client := net.Pipe()
		budget := &Budget{Limit: 8 << 20}
		g := NewGuard(socket, Config{Budget: budget, Timeout: timeout, Limits: Limits{1 << 20, 100, 100, 100 << 10}})
		test(t, g, client)
		_ = client.Close()
		if _ = g.Close(); budget.Used() != 0 {
			t.Errorf("%d bytes of the budget were not given back", budget.Used())
		}
	})
}

func send(client net.Conn, text string) {
	go func() { _, _ = io.WriteString(client, text) }()
}

// nextGroup returns the names of the next commands, and abandons the connection at QUIT.
func nextGroup(g *Guard) (string, error) {
	if _, err := g.Read(make([]byte, len(standIn))); err != nil {
		return "", err
	}
	var names []string
	for args := range g.Commands() {
		if names = append(names, string(args[0])); string(args[0]) == "QUIT" {
			g.Abandon()
		}
	}
	return strings.Join(names, " "), nil
}

func TestCommandsComeSinglyUntilSigningInAndNoneAfterAbandon(t *testing.T) {
	inBubble(t, func(t *testing.T, g *Guard, client net.Conn) {
		send(client, "AUTH\r\nGET\r\nQUIT\r\nSET\r\n")
		first, _ := nextGroup(g)
		g.SetSignedIn(true)
		second, _ := nextGroup(g)
		if _, err := nextGroup(g); first != "AUTH" || second != "GET QUIT" || !errors.Is(err, io.EOF) {
			t.Errorf("the groups are %q, %q and %v", first, second, err)
		}
	})
}

func TestAClientThatNeverSignsInIsDropped(t *testing.T) {
	inBubble(t, func(t *testing.T, g *Guard, _ net.Conn) {
		began := time.Now()
		if _, err := nextGroup(g); err == nil || time.Since(began) != signInTimeout {
			t.Errorf("got %v after %v", err, time.Since(began))
		}
	})
}

func TestALargeRequestMayNotBeLeftUnfinished(t *testing.T) {
	inBubble(t, func(t *testing.T, g *Guard, client net.Conn) {
		g.SetSignedIn(true)
		send(client, "*1\r\n$1000000\r\n"+strings.Repeat("x", 2*freeBytes))
		if _, err := nextGroup(g); !errors.Is(g.CutOffFor(err), ErrStalled) {
			t.Errorf("got %v", err)
		}
	})
}

func TestRepliesAreQueuedUpToALimitAndThenTimeOut(t *testing.T) {
	inBubble(t, func(t *testing.T, g *Guard, _ net.Conn) {
		g.SetSignedIn(true)
		began := time.Now()
		if _, err := g.Write(make([]byte, 90<<10)); err != nil || time.Since(began) != directWait {
			t.Errorf("a reply that fits gives %v after %v", err, time.Since(began))
		}
		if _, err := g.Write(make([]byte, 90<<10)); err == nil || !g.spool.timedOut() || !g.abandoned {
			t.Errorf("one that does not fit gives %v", err)
		}
	})
}

// With a sync.Mutex, the bubble's clock would stand still and this would hang.
func TestTimePassesWhileOneGoroutineWaitsForAnothersWrite(t *testing.T) {
	inBubble(t, func(t *testing.T, g *Guard, _ net.Conn) {
		go func() { _, _ = g.Push([]byte("message")) }()
		synctest.Wait()
		began := time.Now()
		if g.CapOutput(1); time.Since(began) != directWait {
			t.Errorf("it waited for %v", time.Since(began))
		}
	})
}
