package fsm

import (
	"encoding/binary"

	"github.com/zraft/zraft/fsm/internal/handler"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/resp"
)

// The state machine does not know who watches what. WATCH is a read that
// returns a token for each key, the connection keeps the tokens, and EXEC sends
// them back in a Begin operation ahead of the queued commands.
var transactionCommands = []handler.Command{
	{Spec: command.Spec{Name: "watch", Arity: -2, Flags: command.Read | command.Fast | command.NoScript, Keys: command.AllKeys,
		Syntax:  "key [key ...]",
		Summary: "Makes the next EXEC fail if these keys change first, through any node."},
		Run: watch},
}

// beginCommand is not in the table, so clients cannot send it.
var beginCommand = tableEntry{Command: handler.Command{Spec: command.Spec{Name: "begin"}}}

func init() { beginCommand.own = begin } // which reads the operations after its own

// Watches are the keys that a connection watches, each with a token for what it was then.
type Watches []byte

// Add records the keys of a WATCH, given the state machine's reply to it.
func (w Watches) Add(reply resp.Reply) Watches { return append(w, reply.Contents()...) }

// Begin returns the operation that guards the n which follow it. If a watched
// key has changed, its reply is null, and if they would pass a limit, an error.
// Either way they are skipped, with empty replies.
func (w Watches) Begin(n int) Op {
	return Op{Args: [][]byte{[]byte(beginCommand.Name), binary.AppendUvarint(nil, uint64(n)), w}}
}

func watch(c *handler.Call) error {
	var tokens []byte
	for _, key := range c.Args {
		tokens = c.AppendToken(tokens, key)
	}
	c.Out.Bulk(tokens)
	return nil
}

// guarded returns how many operations follow a Begin, or zero for any other.
func guarded(cmd *tableEntry, op *Op) (n uint64) {
	if cmd == &beginCommand && len(op.Args) == 3 {
		n, _ = binary.Uvarint(op.Args[1])
	}
	return n
}

func begin(c *call) error {
	if len(c.Args) != 2 {
		return command.ErrSyntax
	}
	unchanged, steps := c.Unchanged(c.Args[1])
	if c.Steps += steps; !unchanged {
		c.Out.NullArray()
		return nil
	}
	if c.MaxMemory > 0 || c.MaxWork > 0 {
		if err := c.precheck(c.skip, nil); err != nil {
			return err
		}
	}
	c.skip = 0
	return c.OK()
}
