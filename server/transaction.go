package server

import (
	"errors"
	"fmt"
	"strings"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/internal/wire"
	"github.com/zraft/zraft/server/internal/conn"
	"github.com/zraft/zraft/server/internal/shard"
)

// A transaction is the commands between MULTI and EXEC. Those for the state
// machine run as one atomic step. The session answers the others afterwards.
type transaction struct {
	commands    []queued
	bytes, args int
	reserved    int           // of the server's budget
	growing     *command.Spec // one of the commands that can use more memory
	doomed      bool          // a command was refused
}

type queued struct {
	cmd  *command.Spec
	args [][]byte
}

func (q queued) local() bool { return !q.cmd.Has(command.Read | command.Write) }

// watches is what the next EXEC depends on.
type watches struct {
	tokens fsm.Watches
	keys   int
	broken bool // a WATCH failed, so EXEC must too
}

func multi(c *session, _ [][]byte) error {
	if c.tx != nil {
		return errors.New("ERR MULTI calls can not be nested")
	}
	c.tx = new(transaction)
	return c.ok()
}

func discard(c *session, _ [][]byte) error {
	if c.tx == nil {
		return errors.New("ERR DISCARD without MULTI")
	}
	c.endTransaction()
	return c.ok()
}

func (c *session) endTransaction() {
	if c.tx != nil {
		c.server.budget.Release(c.tx.reserved)
	}
	c.tx, c.watches = nil, watches{}
}

func (c *session) enqueue(cmd *command.Spec, args [][]byte) {
	const perArgument, free = 32, 64 << 10
	tx, cfg := c.tx, &c.server.cfg
	tx.args += len(args)
	for _, arg := range args {
		tx.bytes += len(arg)
	}
	more := max(tx.bytes+perArgument*tx.args-free, 0) - tx.reserved
	switch {
	case tx.bytes > cfg.MaxRequestBytes || tx.args > cfg.MaxArguments:
		c.reject(cmd, fmt.Errorf("ERR transaction is too large: the limits are %d bytes and %d arguments", cfg.MaxRequestBytes, cfg.MaxArguments))
	case tx.doomed: // nothing more need be kept
		c.out.Status("QUEUED")
		c.answer(nil)
	case more > 0 && !c.server.budget.Take(more):
		c.reject(cmd, conn.ErrNoRoom)
	default:
		if cmd.Has(command.Grows) {
			tx.growing = cmd
		}
		tx.commands, tx.reserved = append(tx.commands, queued{cmd, detach(args)}), tx.reserved+more
		c.out.Status("QUEUED")
		c.answer(nil)
	}
}

// detach copies arguments, so that they keep nothing else in memory that came with them.
func detach(args [][]byte) [][]byte {
	copies := make([][]byte, len(args))
	for i, arg := range args {
		copies[i] = wire.Clone(arg)
	}
	return copies
}

func exec(c *session, _ [][]byte) error {
	tx, watched := c.tx, c.watches
	if tx == nil {
		return errors.New("ERR EXEC without MULTI")
	}
	c.endTransaction()
	if tx.doomed {
		return errors.New("EXECABORT Transaction discarded because of previous errors.")
	}
	if watched.broken {
		c.out.NullArray()
		return nil
	}

	s, local, bulky, builds := seat{ops: 1, tx: tx}, false, tx.args > manyArguments, false
	for _, q := range tx.commands {
		if !q.local() {
			s.ops++
		}
		s.writes = s.writes || q.cmd.Has(command.Write)
		local, bulky, builds = local || q.local(), bulky || q.cmd.Has(command.Bulky), builds || q.cmd.Has(command.Builds)
	}
	if s.writes && (builds || bulky) && c.level == fsm.FirstLevel {
		if err := c.vet(tx.appendOps(nil, c.op(nil))); err != nil {
			return aborted(err.Error())
		}
	}
	if bulky && !s.writes {
		c.isolate()
	}
	begin, r := watched.tokens.Begin(s.ops-1), &c.pipeline.request
	begin.RESP3 = c.resp3
	from := len(r.Ops)
	r.Ops, r.Count = tx.appendOps(begin.Append(r.Ops), c.op(nil)), r.Count+s.ops
	c.audit(r.Ops[from:])
	if c.expect(s); local || bulky {
		c.flush() // later commands may depend on what the session's own ones do
	}
	return errAnswered
}

// appendOps encodes the commands for the state machine, as if each were op.
func (tx *transaction) appendOps(dst []byte, op fsm.Op) []byte {
	for _, q := range tx.commands {
		if op.Args = q.args; !q.local() {
			dst = op.Append(dst)
		} else if q.cmd.Name == "select" {
			if db, err := command.Database(q.args[1]); err == nil {
				op.DB = db
			}
		}
	}
	return dst
}

// aborted is the reply to an EXEC that runs nothing, because of this error.
func aborted(cause string) error {
	return fmt.Errorf("EXECABORT Transaction discarded because of: %s", strings.TrimPrefix(cause, "ERR "))
}

// writeTransaction writes the reply to EXEC.
func (c *session) writeTransaction(tx *transaction, replies []resp.Reply) {
	if first := replies[0]; first.IsNull() || shard.Failed(first) || first.IsError() && first.Message() == command.ErrCrossSlot.Error() {
		c.write(replies[0])
		return
	} else if replies[0].IsError() {
		c.write(resp.Error(aborted(replies[0].Message()).Error()))
		return
	}
	c.out.Array(len(tx.commands))
	c.write(c.out.Cut())
	c.executing = true
	for _, q := range tx.commands {
		if q.local() {
			c.write(c.cut(handlers[q.cmd.ID].run(c, q.args[1:])))
		} else {
			replies = replies[1:]
			c.write(c.withReceivers(q.cmd, q.args, replies[0]))
		}
	}
	c.executing = false
}

func watch(c *session, keys [][]byte) error {
	if c.tx != nil {
		return errors.New("ERR WATCH inside MULTI is not allowed")
	}
	ops := c.op(append([][]byte{[]byte("watch")}, keys...)).Append(nil)
	if limit := c.server.cfg.MaxRequestBytes; len(c.watches.tokens)+len(ops) > limit {
		c.watches.broken = true
		return fmt.Errorf("ERR too many watched keys: the limit is %d bytes", limit)
	}
	replies, err := c.execute(cluster.Request{Ops: ops, Count: 1, Costly: len(keys) > manyArguments}, false)
	if err == nil && replies[0].IsError() {
		err = errors.New(replies[0].Message())
	}
	if err != nil {
		c.watches.broken = true
		return err
	}
	c.watches.tokens, c.watches.keys = c.watches.tokens.Add(replies[0]), c.watches.keys+len(keys)
	return c.ok()
}

func unwatch(c *session, _ [][]byte) error {
	c.watches = watches{}
	return c.ok()
}
