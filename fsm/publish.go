package fsm

import (
	"fmt"

	"github.com/zraft/zraft/fsm/internal/keyspace"

	"github.com/zraft/zraft/fsm/internal/handler"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/wire"
)

// Messages go through the log, which gives them one order on every node, and are
// no part of the state. Nor are subscribers, so the state machine counts none.
var publishCommands = []tableEntry{
	{handler.Command{Spec: command.Spec{Name: "publish", Arity: 3, Flags: command.Write | command.Fast,
		Syntax:  "channel message",
		Summary: "Sends a message to a channel's subscribers on every node. Replies with the number of subscribers on this node only."}}, publish},
	{handler.Command{Spec: command.Spec{Name: "spublish", Arity: 3, Flags: command.Write | command.Fast,
		Syntax:  "shardchannel message",
		Summary: "Sends a message like PUBLISH, to the clients that subscribed with SSUBSCRIBE."}}, publish},
}

// A Message is something that was published.
type Message struct {
	Channel, Payload []byte
	Sharded          bool
}

// Listen has f called after each Apply that published messages, and with nil after
// Restore, which may have skipped some. F must not block.
func (s *State) Listen(f func([]Message)) { s.listener.Store(&f) }

func (s *State) broadcast(messages []Message) {
	if f := s.listener.Load(); f != nil {
		(*f)(messages)
	}
}

func publish(c *call) error {
	c.published = append(c.published, Message{wire.Clone(c.Args[0]), wire.Clone(c.Args[1]), c.Name == "spublish"})
	c.Out.Int(0)
	return nil
}

// publishBoardEvent announces what has happened to a board. The channel is named like
// those of Redis's keyspace notifications.
func (c *call) publishBoardEvent(key keyspace.Key, event []byte) {
	c.published = append(c.published, Message{Channel: fmt.Appendf(nil, "__board@%d__:%s", key.DB, key.Name), Payload: event})
}
