package pubsub

import (
	"bufio"
	"fmt"
	"maps"
	"math"
	"net"
	"slices"
	"strings"

	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/server/internal/conn"
)

// A Conn is a subscriber's connection, as a conn.Guard has it.
type Conn interface {
	RemoteAddr() net.Addr
	Push(p []byte) (int, error)
	CapOutput(bytes int)
	AtEnd(f func())
	Abandon()
	Interrupt()
	Kill()
}

// Replies are how the connection's own goroutine answers, when no other reply is in line.
type Replies interface {
	Write(resp.Reply)
	Send()
}

// A Client is one connection's side of pub/sub. Its methods are for that connection's goroutine.
//
// From the first subscription on, a second goroutine sends messages, and the answers to changes.
// The two take turns, so that a message never comes between the bytes of a reply.
type Client struct {
	hub     *Hub
	conn    Conn
	replies Replies
	out     *resp.Writer // where the session builds its replies; it also gives the protocol
	sub     *subscriber  // nil until the first subscription

	turn    conn.Lock // is held to write to the connection, and guards out.RESP3 and failed
	hasTurn bool      // the connection's own goroutine holds it
	failed  bool      // a change has failed, and its error was the last thing to send
}

// NewClient returns a Client without subscriptions. Close must be called when the connection ends.
func (h *Hub) NewClient(to Conn, replies Replies, out *resp.Writer) *Client {
	return &Client{hub: h, conn: to, replies: replies, out: out}
}

// maxQueuedMessageBytes is little, since a connection queues its own copy of each message.
// The other messages wait in the hub, where they are shared.
const maxQueuedMessageBytes = 256 << 10

// TakeTurn holds messages back until GiveTurn.
func (c *Client) TakeTurn() {
	if c.sub != nil && !c.hasTurn {
		c.conn.CapOutput(math.MaxInt) // so that the turn comes, even if the client is too busy sending to read
		c.turn.Lock()
		c.hasTurn = true
	}
}

// GiveTurn lets messages be sent.
func (c *Client) GiveTurn() {
	if c.hasTurn {
		c.hasTurn = false
		c.conn.CapOutput(maxQueuedMessageBytes)
		c.turn.Unlock()
	}
}

// Counts returns how many subscriptions there are, with those that have yet to take effect.
func (c *Client) Counts() (counts Counts) {
	if c.sub != nil {
		for kind, names := range c.sub.names {
			counts[kind] = len(names)
		}
	}
	return counts
}

func changesSubscriptions(cmd *command.Spec) bool { return strings.HasSuffix(cmd.Name, "subscribe") }

// Permits refuses a command whose reply, in RESP2, could be taken for a message.
func (c *Client) Permits(cmd *command.Spec) error {
	if c.sub == nil || !c.Counts().Any() || c.out.RESP3 || changesSubscriptions(cmd) || slices.Contains([]string{"ping", "quit", "reset"}, cmd.Name) {
		return nil
	}
	return fmt.Errorf("ERR Can't execute '%s': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context", cmd.Name)
}

var kindPrefixes = [...]string{Channel: "", Pattern: "p", Shard: "s"}

// Subscribe adds subscriptions, and builds the reply. Commit or CommitNow must follow.
func (c *Client) Subscribe(kind Kind, names [][]byte) {
	if c.sub == nil {
		c.start()
	}
	for _, name := range names {
		if err := c.sub.add(kind, string(name)); err != nil {
			c.out.Error(err.Error())
		} else {
			c.confirm(kind, "subscribe", name)
		}
	}
}

// Unsubscribe is like Subscribe. Without names, it ends all subscriptions of the kind.
func (c *Client) Unsubscribe(kind Kind, names [][]byte) {
	if c.sub != nil && len(names) == 0 {
		for _, name := range slices.Sorted(maps.Keys(c.sub.names[kind])) {
			names = append(names, []byte(name))
		}
	}
	for _, name := range names {
		if c.sub != nil {
			c.sub.remove(kind, string(name))
		}
		c.confirm(kind, "unsubscribe", name)
	}
	if len(names) == 0 {
		c.confirm(kind, "unsubscribe", nil)
	}
}

func (c *Client) confirm(kind Kind, verb string, name []byte) {
	c.out.Push(3)
	if c.out.String(kindPrefixes[kind] + verb); name == nil {
		c.out.Null()
	} else {
		c.out.Bulk(name)
	}
	if counts := c.Counts(); kind == Shard {
		c.out.Int(counts[Shard])
	} else {
		c.out.Int(counts[Channel] + counts[Pattern])
	}
}

// Commit begins a change, whose reply is sent when it has taken effect. As a rule it
// does not wait for that, since a SUBSCRIBE behind it would then be late.
func (c *Client) Commit(reply resp.Reply) {
	if c.out.Renew(); c.sub == nil {
		c.replies.Write(reply)
	} else if !c.sub.commit(reply) {
		c.AwaitChanges(nil)
	}
}

// CommitNow waits for a change to take effect, and leaves its reply to the caller.
func (c *Client) CommitNow() {
	if c.sub != nil {
		c.sub.commit(resp.Reply{})
		c.sub.settle()
	}
}

// Reset ends all subscriptions without a reply.
func (c *Client) Reset() {
	if c.sub != nil {
		c.sub.removeAll()
		c.sub.commit(resp.Reply{})
		c.AwaitChanges(nil)
	}
}

// AwaitChanges writes the answers to all changes, so that the reply to the next command may follow
// them. It does nothing if that is a change too; next is nil for any other reply. If a change has
// failed or the server is stopping, it abandons the connection and reports false.
func (c *Client) AwaitChanges(next *command.Spec) bool {
	if c.sub == nil || next != nil && changesSubscriptions(next) {
		return true
	}
	settled := true
	if c.sub.awaitsAnswers() {
		settled = c.sub.settle()
		c.deliver(c.replies.Write)
	}
	if !settled || c.failed {
		c.conn.Abandon()
		return false
	}
	return true
}

// Close ends all subscriptions at once.
func (c *Client) Close() {
	if c.sub != nil {
		c.GiveTurn()
		c.sub.leave()
	}
}

func (c *Client) start() {
	c.turn = conn.NewLock()
	c.sub = c.hub.join(func(cause error) {
		c.hub.cfg.Logger.Warn("closed a connection", "from", c.conn.RemoteAddr().String(), "reason", cause)
		c.conn.Kill()
	})
	c.TakeTurn()
	c.conn.AtEnd(func() { // the client has stopped sending, or is about to hear of a protocol error
		if c.sub.awaitsAnswers() {
			c.TakeTurn()
			c.AwaitChanges(nil)
			c.replies.Send()
		}
	})
	go func() {
		for adrift := (<-chan struct{})(nil); ; {
			select {
			case <-c.sub.ctx.Done():
				return
			case <-c.sub.ready:
				c.push()
				adrift = c.hub.cfg.Adrift()
			case <-adrift:
				adrift = nil
				c.sub.cutOff()
			}
		}
	}()
}

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(p []byte) (int, error) { return f(p) }

// push sends what is ready, from the second goroutine.
func (c *Client) push() {
	c.turn.Lock()
	defer c.turn.Unlock()
	buffered := bufio.NewWriter(writerFunc(c.conn.Push))
	c.deliver(func(r resp.Reply) {
		_ = r.Stream(func(p []byte) error { // whose failure Flush reports too
			_, err := buffered.Write(p)
			return err
		})
	})
	if buffered.Flush() != nil {
		c.conn.Kill()
	} else if c.failed {
		c.conn.Interrupt()
	}
}

// deliver takes the messages and answers that are ready. Its caller has the turn.
func (c *Client) deliver(send func(resp.Reply)) {
	w := resp.Writer{RESP3: c.out.RESP3}
	c.sub.take(func(d delivery) {
		switch w.Renew(); {
		case c.failed:
		case d.answer == nil:
			d.write(&w)
			send(w.Cut())
		case d.answer.err == nil:
			send(d.answer.reply)
		default:
			c.failed = true
			send(resp.Error(d.answer.err.Error()))
		}
	})
}

func (d delivery) write(w *resp.Writer) {
	if d.route.kind == Pattern {
		w.Push(4)
		w.Strings("pmessage", d.route.name)
	} else {
		w.Push(3)
		w.String(kindPrefixes[d.route.kind] + "message")
	}
	w.Bulk(d.Channel)
	w.Bulk(d.Payload)
}
