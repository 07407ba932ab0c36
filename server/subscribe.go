package server

import (
	"fmt"
	"slices"
	"strings"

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

func subscribe(kind pubsub.Kind) func(*session, [][]byte) error {
	return func(c *session, names [][]byte) error {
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
		return c.commitChange()
	}
}

func unsubscribe(kind pubsub.Kind) func(*session, [][]byte) error {
	return func(c *session, names [][]byte) error {
		s := c.subscription
		if s != nil && len(names) == 0 {
			for _, name := range s.Names(kind) {
				names = append(names, []byte(name))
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
		}
		return c.commitChange()
	}
}

// unsubscribeAll says nothing.
func (c *session) unsubscribeAll() {
	if s := c.subscription; s != nil {
		s.RemoveAll()
		s.Commit(resp.Reply{})
		c.awaitChanges()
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

func changesSubscriptions(cmd *command.Spec) bool { return strings.HasSuffix(cmd.Name, "subscribe") }

// checkSubscribed refuses a command whose reply, in RESP2, could be taken for a message.
func (c *session) checkSubscribed(cmd *command.Spec) error {
	if !c.subscriptions.Any() || c.out.RESP3 || changesSubscriptions(cmd) || slices.Contains([]string{"ping", "quit", "reset"}, cmd.Name) {
		return nil
	}
	return fmt.Errorf("ERR Can't execute '%s': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context", cmd.Name)
}

// withReceivers puts this node's count of subscribers into the reply to a PUBLISH.
func (c *session) withReceivers(cmd *command.Spec, args [][]byte, reply resp.Reply) resp.Reply {
	if cmd.Group != "pubsub" || reply.IsError() {
		return reply
	}
	c.out.Int(c.server.hub.Receivers(fsm.Message{Channel: args[1], Sharded: cmd.Name == "spublish"}))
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
