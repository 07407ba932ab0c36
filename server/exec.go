package server

import (
	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/server/internal/transaction"
)

func watch(c *session, keys [][]byte) error {
	return c.multi.Watch(c.out, c.op(append([][]byte{[]byte("watch")}, keys...)), func(op []byte) ([]resp.Reply, error) {
		return c.run(cluster.Request{Ops: op, Count: 1, Costly: len(keys) > manyArguments}, false)
	})
}

// exec is to a transaction what submit is to a single command.
func exec(c *session, _ [][]byte) error {
	tx, err := c.multi.Exec(c.out)
	if tx == nil {
		return err
	}
	begin, queued := tx.Ops(c.db, c.out.RESP3)
	writes, bulky := tx.Has(command.Write), tx.Has(command.Bulky) || tx.Arguments > manyArguments
	if bulky && !writes {
		c.pipeline.ExpectCostlyReads()
	} else if writes && (bulky || tx.Has(command.Builds)) {
		if err := c.gate.Vet(queued...); err != nil {
			return transaction.Aborted(err.Error())
		}
	}
	c.pipeline.AddTransaction(begin, queued, writes, func(replies []resp.Reply) {
		tx.WriteReply(replies, c.pipeline.Write, c.completeQueued)
	})
	if hasLocal := len(queued) < tx.Len(); hasLocal || bulky {
		c.pipeline.Flush() // later commands may depend on what the local ones do
	}
	return errAnswered
}

// completeQueued returns a command's part of the reply to EXEC. A local command runs only now.
func (c *session) completeQueued(cmd transaction.Command, reply resp.Reply) resp.Reply {
	if !cmd.Local() {
		return c.withReceivers(cmd.Spec, cmd.Args, reply)
	}
	c.inExec = true
	defer func() { c.inExec = false }()
	return c.pipeline.Cut(handlers[cmd.ID].run(c, cmd.Args[1:]))
}
