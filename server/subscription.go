package server

import (
	"bufio"
	"math"
	"sync"

	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/server/internal/pubsub"
)

// A subscription is the part of a session that has ever subscribed. A goroutine of
// its own sends messages, and the answers to changes, while the session has nothing to say.
type subscription struct {
	*pubsub.Subscriber
	turn   sync.Mutex // to write to the connection, and use the session's profile and failed
	held   bool       // by the session
	failed bool       // a change has, and that was the last thing to send
}

// maxSpooledMessageBytes is little, since the spool holds a copy for each subscriber.
// The other messages wait in the hub, where they are shared.
const maxSpooledMessageBytes = 256 << 10

// takeTurn keeps messages from coming between the bytes of replies, until giveTurn.
func (c *session) takeTurn() {
	if s := c.subscription; s != nil && !s.held {
		c.conn.CapOutput(math.MaxInt) // so that the turn comes, even if the client is busy sending
		s.turn.Lock()
		s.held = true
	}
}

func (c *session) giveTurn() {
	if s := c.subscription; s != nil && s.held {
		s.held = false
		c.conn.CapOutput(maxSpooledMessageBytes)
		s.turn.Unlock()
	}
}

func (c *session) beginSubscription() {
	s := &subscription{Subscriber: c.server.hub.Join(c.server.cfg.MaxOutputBytes, func(cause error) {
		c.server.log.Warn("closed a connection", "from", c.remoteAddr, "reason", cause)
		c.conn.Kill()
	})}
	c.subscription = s
	c.takeTurn()
	c.conn.AtEnd(c.answerLastChanges)
	go func() {
		for adrift := (<-chan struct{})(nil); ; {
			select {
			case <-s.Left():
				return
			case <-s.Ready():
				c.sendDeliveries(s)
				adrift = c.server.node.Adrift()
			case <-adrift:
				adrift = nil
				s.CutOff()
			}
		}
	}()
}

func (c *session) endSubscription() {
	if s := c.subscription; s != nil {
		c.giveTurn()
		s.Leave()
	}
}

func (c *session) sendDeliveries(s *subscription) {
	s.turn.Lock()
	defer s.turn.Unlock()
	buffered := bufio.NewWriter(c.conn.Conn) // beneath the guard, which the session is reading from
	c.takeDeliveries(s, func(r resp.Reply) {
		_ = r.Stream(func(p []byte) error { // whose failure Flush reports too
			_, err := buffered.Write(p)
			return err
		})
	})
	if buffered.Flush() != nil {
		c.conn.Kill()
	} else if s.failed {
		c.conn.Interrupt()
	}
}

func (c *session) takeDeliveries(s *subscription, send func(resp.Reply)) {
	w := resp.Writer{RESP3: c.out.RESP3}
	s.Take(func(d pubsub.Delivery) {
		switch w.Renew(); {
		case s.failed:
		case d.Answer == nil:
			writeMessage(&w, d)
			send(w.Cut())
		case d.Answer.Err == nil:
			send(d.Answer.Reply)
		default:
			s.failed = true
			send(resp.Error(d.Answer.Err.Error()))
		}
	})
}

func writeMessage(w *resp.Writer, d pubsub.Delivery) {
	if kind, name := d.Reason(); kind == pubsub.Pattern {
		w.Push(4)
		w.Strings("pmessage", name)
	} else {
		w.Push(3)
		w.String(kindPrefixes[kind] + "message")
	}
	w.Bulk(d.Channel)
	w.Bulk(d.Payload)
}

// commitChange ends a command that changes subscriptions. The session does not wait
// for the change, as a SUBSCRIBE behind it would then be late.
func (c *session) commitChange() error {
	s := c.subscription
	if c.inExec { // the reply is part of EXEC's, which messages follow
		if s != nil {
			s.Commit(resp.Reply{})
			s.Settle(c.server.serving)
		}
		return nil
	}
	reply := c.pipeline.Cut(nil) // which no silence drops, and nothing is in line before
	if c.out.Renew(); s == nil {
		c.pipeline.Write(reply)
	} else if !s.Commit(reply) {
		c.awaitChanges()
	}
	return errAnswered
}

func (c *session) awaitChanges() bool {
	s, ok := c.subscription, true
	if s.Unanswered() {
		ok = s.Settle(c.server.serving)
		c.takeDeliveries(s, c.pipeline.Write)
	}
	if ok = ok && !s.failed; !ok {
		c.conn.Abandon()
	}
	return ok
}

// answerLastChanges is for a client that has stopped sending, or is about to hear of a protocol error.
func (c *session) answerLastChanges() {
	if c.subscription.Unanswered() {
		c.takeTurn()
		c.awaitChanges()
		c.pipeline.Send() // the connection is ending anyway
	}
}
