package transaction

import (
	"fmt"
	"strings"

	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/server/internal/shard"
)

// A Command is one that has been queued.
type Command struct {
	*command.Spec
	Args [][]byte
}

// Local reports whether the session answers the command, and not the state machine.
func (c Command) Local() bool { return !c.Has(command.Read | command.Write) }

// A Transaction is the commands between MULTI and EXEC.
type Transaction struct {
	Arguments int // of all its commands

	commands []Command
	flags    command.Flags // of all its commands
	bytes    int
	reserved int // of the server's budget
	rejected bool
	watched  fsm.Watches
}

// Has reports whether any of its commands has any of the flags.
func (tx *Transaction) Has(flags command.Flags) bool { return tx.flags&flags != 0 }

// Len returns how many commands it has.
func (tx *Transaction) Len() int { return len(tx.commands) }

// Ops returns the operation that guards the transaction, and one for each command that
// is not local. Those begin in the given database, and follow any SELECT among them.
func (tx *Transaction) Ops(db int, resp3 bool) (begin fsm.Op, queued []fsm.Op) {
	queued = make([]fsm.Op, 0, len(tx.commands))
	for _, c := range tx.commands {
		if !c.Local() {
			queued = append(queued, fsm.Op{DB: db, RESP3: resp3, Args: c.Args})
		} else if c.Name == "select" {
			if selected, err := command.Database(c.Args[1]); err == nil {
				db = selected
			}
		}
	}
	begin = tx.watched.Begin(len(queued))
	begin.RESP3 = resp3
	return begin, queued
}

// WriteReply writes the reply to EXEC, given the replies to what Ops returned. If the transaction
// ran, each command's reply is what complete makes of the state machine's, which a local one lacks.
func (tx *Transaction) WriteReply(replies []resp.Reply, write func(resp.Reply), complete func(Command, resp.Reply) resp.Reply) {
	switch begin := replies[0]; {
	case begin.IsNull(), shard.Failed(begin), begin.IsError() && strings.HasPrefix(begin.Message(), command.ErrCrossSlot.Error()):
		write(begin)
	case begin.IsError():
		write(resp.Error(Aborted(begin.Message()).Error()))
	default:
		var header resp.Writer
		header.Array(len(tx.commands))
		write(header.Cut())
		for _, c := range tx.commands {
			var reply resp.Reply
			if !c.Local() {
				reply, replies = replies[1], replies[1:]
			}
			write(complete(c, reply))
		}
	}
}

// Aborted returns the reply to an EXEC that runs nothing, because of an error with this text.
func Aborted(cause string) error {
	return fmt.Errorf("EXECABORT Transaction discarded because of: %s", strings.TrimPrefix(cause, "ERR "))
}
