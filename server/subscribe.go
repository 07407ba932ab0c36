package server

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"

	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/glob"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/server/internal/pubsub"
)

var pubsubCommands = []handler{
	{Spec: command.Spec{Name: "subscribe", Arity: -2,
		Syntax:  "channel [channel ...]",
		Summary: "Listens for messages on channels, whichever node they are published through."},
		run: subscribe(pubsub.Channel)},
	{Spec: command.Spec{Name: "psubscribe", Arity: -2,
		Syntax:  "pattern [pattern ...]",
		Summary: "Listens on the channels that match patterns."},
		run: subscribe(pubsub.Pattern)},
	{Spec: command.Spec{Name: "ssubscribe", Arity: -2,
		Syntax:  "shardchannel [shardchannel ...]",
		Summary: "Listens on shard channels."},
		run: subscribe(pubsub.Shard)},
	{Spec: command.Spec{Name: "unsubscribe", Arity: -1,
		Syntax:  "[channel [channel ...]]",
		Summary: "Stops listening on these channels, or on all."},
		run: unsubscribe(pubsub.Channel)},
	{Spec: command.Spec{Name: "punsubscribe", Arity: -1,
		Syntax:  "[pattern [pattern ...]]",
		Summary: "Stops listening for these patterns, or for all."},
		run: unsubscribe(pubsub.Pattern)},
	{Spec: command.Spec{Name: "sunsubscribe", Arity: -1,
		Syntax:  "[shardchannel [shardchannel ...]]",
		Summary: "Stops listening on these shard channels, or on all."},
		run: unsubscribe(pubsub.Shard)},
	{Spec: command.Spec{Name: "pubsub", Arity: -2,
		Summary: "Describes this node's subscriptions."}},
	{Spec: command.Spec{Name: "pubsub|channels", Arity: -2,
		Syntax:  "[pattern]",
		Summary: "Lists the channels that have subscribers on this node."},
		run: listChannels(pubsub.Channel)},
	{Spec: command.Spec{Name: "pubsub|shardchannels", Arity: -2,
		Syntax:  "[pattern]",
		Summary: "Lists the shard channels that have subscribers on this node."},
		run: listChannels(pubsub.Shard)},
	{Spec: command.Spec{Name: "pubsub|numsub", Arity: -2,
		Syntax:  "[channel [channel ...]]",
		Summary: "Counts the subscribers of channels on this node."},
		run: countSubscribers(pubsub.Channel)},
	{Spec: command.Spec{Name: "pubsub|shardnumsub", Arity: -2,
		Syntax:  "[shardchannel [shardchannel ...]]",
		Summary: "Counts the subscribers of shard channels on this node."},
		run: countSubscribers(pubsub.Shard)},
	{Spec: command.Spec{Name: "pubsub|numpat", Arity: 2,
		Summary: "Counts the patterns that have subscribers on this node."},
		run: countPatterns},
}

var kindPrefixes = [...]string{pubsub.Channel: "", pubsub.Pattern: "p", pubsub.Shard: "s"}

// A subscription is the part of a session that has ever subscribed. A goroutine of
// its own sends messages while the session has nothing to say.
type subscription struct {
	*pubsub.Subscriber
	turn  sync.Mutex // to write to the connection, and use the session's profile
	held  bool       // by the session
	ended chan struct{}
}

// takeTurn keeps messages from coming between the bytes of replies, until giveTurn.
func (c *session) takeTurn() {
	if s := c.subscription; s != nil && !s.held {
		s.turn.Lock()
		s.held = true
	}
}

func (c *session) giveTurn() {
	if s := c.subscription; s != nil && s.held {
		s.held = false
		s.turn.Unlock()
	}
}

var errCutOff = errors.New("the subscriber would miss messages, as this node is cut off")

func (c *session) beginSubscription() {
	s := &subscription{ended: make(chan struct{}), Subscriber: c.server.hub.Join(c.server.cfg.MaxOutputBytes, func(cause error) {
		c.server.log.Warn("closed a connection", "from", c.remoteAddr, "reason", cause)
		c.kill()
	})}
	c.subscription = s
	c.takeTurn()
	go func() {
		for {
			select {
			case <-s.ended:
				return
			case <-c.server.node.Adrift():
				s.Drop(errCutOff)
				return
			case <-s.Ready():
				s.turn.Lock()
				c.sendMessages(s, c.Conn) // beneath the guard, which the session is reading from
				s.turn.Unlock()
			}
		}
	}()
}

func (c *session) endSubscription() {
	if s := c.subscription; s != nil {
		c.giveTurn()
		close(s.ended)
		s.Leave()
	}
}

func (c *session) sendMessages(s *subscription, to io.Writer) {
	buffered := bufio.NewWriter(to)
	c.takeMessages(s, func(message resp.Reply) {
		_ = message.Stream(func(p []byte) error { // whose failure Flush reports too
			_, err := buffered.Write(p)
			return err
		})
	})
	if buffered.Flush() != nil {
		c.kill()
	}
}

func (c *session) takeMessages(s *subscription, send func(resp.Reply)) {
	w := resp.Writer{RESP3: c.resp3}
	s.Take(func(d pubsub.Delivery) {
		if w.Renew(); d.Kind == pubsub.Pattern {
			w.Push(4)
			w.Strings("pmessage", d.Pattern)
		} else {
			w.Push(3)
			w.String(kindPrefixes[d.Kind] + "message")
		}
		w.Bulk(d.Channel)
		w.Bulk(d.Payload)
		send(w.Cut())
	})
}

// catchUp queues every message whose PUBLISH has been answered, on any node, and passes
// on those for this session. So a change of subscriptions has its place among them.
func (c *session) catchUp() error {
	if !c.executing { // else the transaction has only just run
		if err := c.sync(); err != nil {
			return err
		}
		c.server.node.CatchUp()
	}
	if c.server.hub.Settle(c.server.serving); c.subscription != nil && !c.executing {
		c.takeMessages(c.subscription, c.write)
	}
	return nil
}

func subscribe(kind pubsub.Kind) func(*session, [][]byte) error {
	return func(c *session, names [][]byte) error {
		if err := c.catchUp(); err != nil {
			return err
		}
		if c.subscription == nil {
			c.beginSubscription()
		}
		for _, name := range names {
			if err := c.subscription.Add(kind, string(name)); err != nil {
				c.out.Error(err.Error())
			} else {
				c.confirm(kind, "subscribe", name)
			}
		}
		return nil
	}
}

func unsubscribe(kind pubsub.Kind) func(*session, [][]byte) error {
	return func(c *session, names [][]byte) error {
		s := c.subscription
		if s != nil && s.Len(kind) > 0 {
			if err := c.catchUp(); err != nil {
				return err
			}
			if len(names) == 0 {
				for _, name := range s.Names(kind) {
					names = append(names, []byte(name))
				}
			}
		}
		for _, name := range names {
			if s != nil {
				s.Remove(kind, string(name))
			}
			c.confirm(kind, "unsubscribe", name)
		}
		if len(names) == 0 {
			c.confirm(kind, "unsubscribe", nil)
		} else if s != nil && !c.executing {
			c.takeMessages(s, c.write) // which came meanwhile, and must not follow the reply
		}
		return nil
	}
}

// unsubscribeAll says nothing.
func (c *session) unsubscribeAll() {
	if s := c.subscription; s != nil {
		for kind := range kindPrefixes {
			for _, name := range s.Names(pubsub.Kind(kind)) {
				s.Remove(pubsub.Kind(kind), name)
			}
		}
		c.takeMessages(s, c.write)
		clear(c.subscriptions[:])
	}
}

func (c *session) confirm(kind pubsub.Kind, verb string, name []byte) {
	if c.subscription != nil {
		c.subscriptions[kind] = c.subscription.Len(kind)
	}
	c.out.Push(3)
	if c.out.String(kindPrefixes[kind] + verb); name == nil {
		c.out.Null()
	} else {
		c.out.Bulk(name)
	}
	if kind == pubsub.Shard {
		c.out.Int(c.subscriptions[kind])
	} else {
		c.out.Int(c.subscriptions[pubsub.Channel] + c.subscriptions[pubsub.Pattern])
	}
}

func (p *profile) subscribed() bool { return p.subscriptions != [3]int{} }

func changesSubscriptions(cmd *command.Spec) bool { return strings.HasSuffix(cmd.Name, "subscribe") }

// checkSubscribed refuses a command whose reply, in RESP2, could be taken for a message.
func (c *session) checkSubscribed(cmd *command.Spec) error {
	if !c.subscribed() || c.resp3 || changesSubscriptions(cmd) || slices.Contains([]string{"ping", "quit", "reset"}, cmd.Name) {
		return nil
	}
	return fmt.Errorf("ERR Can't execute '%s': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context", cmd.Name)
}

// withAudience puts this node's count of subscribers into the reply to a PUBLISH.
func (c *session) withAudience(cmd *command.Spec, args [][]byte, reply resp.Reply) resp.Reply {
	if cmd.Group != "pubsub" || reply.IsError() {
		return reply
	}
	c.out.Int(c.server.hub.Audience(fsm.Message{Channel: args[1], Sharded: cmd.Name == "spublish"}))
	return c.out.Cut()
}

func listChannels(kind pubsub.Kind) func(*session, [][]byte) error {
	return func(c *session, args [][]byte) error {
		var pattern *glob.Pattern
		if len(args) > 2 {
			return fmt.Errorf("ERR unknown subcommand or wrong number of arguments for '%s'. Try PUBSUB HELP.", args[0])
		} else if len(args) == 2 {
			pattern = glob.New(args[1])
		}
		names := slices.DeleteFunc(c.server.hub.Names(kind), func(name string) bool { return !pattern.Match([]byte(name)) })
		if err := pattern.Err(); err != nil {
			return err
		}
		c.out.Array(len(names))
		c.out.Strings(names...)
		return nil
	}
}

func countSubscribers(kind pubsub.Kind) func(*session, [][]byte) error {
	return func(c *session, args [][]byte) error {
		c.out.Array(2 * len(args[1:]))
		for _, name := range args[1:] {
			c.out.Bulk(name)
			c.out.Int(c.server.hub.Subscribers(kind, name))
		}
		return nil
	}
}

func countPatterns(c *session, _ [][]byte) error {
	c.out.Int(c.server.hub.Len(pubsub.Pattern))
	return nil
}
