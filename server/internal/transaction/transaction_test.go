package transaction

import (
	"errors"
	"strings"
	"testing"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/server/internal/conn"
	"github.com/zraft/zraft/server/internal/servertest"
)

// newSession runs transactions on a state machine. "queue" queues the command that follows
// it, and "other" has another client run it.
func newSession(budget *conn.Budget) servertest.Handlers {
	s, state := NewState(conn.Limits{RequestBytes: 1 << 20, Arguments: 12}, budget), fsm.New()
	apply := func(ops []byte) ([]resp.Reply, error) { return state.Apply(1, ops, true) }
	return servertest.Handlers{
		"multi": s.Multi, "discard": s.Discard, "unwatch": s.Unwatch,
		"watch": func(w *resp.Writer, args [][]byte) error { return s.Watch(w, fsm.Op{Args: args}, apply) },
		"failing-watch": func(w *resp.Writer, args [][]byte) error {
			return s.Watch(w, fsm.Op{Args: args}, func([]byte) ([]resp.Reply, error) { return nil, cluster.ErrUnavailable })
		},
		"queue": func(w *resp.Writer, args [][]byte) error {
			cmd, err := fsm.Lookup(args[1:])
			if string(args[1]) == "select" { // which package server registers
				cmd, err = &command.Spec{Name: "select"}, nil
			}
			if err != nil {
				return s.Reject(cmd, err)
			}
			return s.Queue(w, cmd, args[1:])
		},
		"other": func(w *resp.Writer, args [][]byte) error {
			replies, err := apply(fsm.Op{Args: args[1:]}.Append(nil))
			w.Reply(replies[0])
			return err
		},
		"exec": func(w *resp.Writer, _ [][]byte) error {
			tx, err := s.Exec(w)
			if tx == nil {
				return err
			}
			begin, queued := tx.Ops(0, false)
			ops := begin.Append(nil)
			for _, op := range queued {
				ops = op.Append(ops)
			}
			replies, err := apply(ops)
			tx.WriteReply(replies, w.Reply, func(c Command, reply resp.Reply) resp.Reply {
				if c.Local() {
					return resp.Raw([]byte("+local\r\n"))
				}
				return reply
			})
			return err
		},
	}
}

func TestTransactions(t *testing.T) {
	newSession(&conn.Budget{}).Converse(t, `
# A local command keeps its place, and SELECT applies to what follows it.
> multi
OK
> queue incr k
QUEUED
> queue select 1
QUEUED
> queue incrby k 5
QUEUED
> exec
[1 local 5]

# A watched key that has changed stops the transaction, and EXEC forgets it.
> watch k
OK
> other incr k
2
> multi
OK
> queue incr k
QUEUED
> exec
nil
> multi
OK
> queue get k
QUEUED
> exec
["2"]

# The client believes that the key is watched, so the transaction must not run.
> failing-watch k
CLUSTERDOWN …
> multi
OK
> exec
nil

> multi
OK
> queue incr k
QUEUED
> queue del a b c d e f g h i j
ERR transaction is too large…
> exec
EXECABORT Transaction discarded because of previous errors.
> other get k
"2"
> exec
ERR EXEC without MULTI
`)
}

func TestALargeQueueIsChargedToTheBudgetUntilItEnds(t *testing.T) {
	budget, value := &conn.Budget{Limit: 100 << 10}, strings.Repeat("v", 100<<10)
	session := newSession(budget)
	session.Converse(t, "> multi\nOK\n> queue set k "+value+"\nQUEUED\n> queue set k "+value+"\n"+conn.ErrNoRoom.Error())
	held := budget.Used()
	if session.Converse(t, "> discard\nOK"); held == 0 || budget.Used() != 0 {
		t.Errorf("the queue held %d bytes, and %d after DISCARD", held, budget.Used())
	}
}

func TestARefusedExecEndsTheTransaction(t *testing.T) {
	s := NewState(conn.Limits{}, &conn.Budget{})
	_ = s.Multi(new(resp.Writer), nil)
	err := s.Reject(&command.Spec{Name: "exec"}, errors.New("ERR no room"))
	if err.Error() != "EXECABORT Transaction discarded because of: no room" || s.Open() != nil {
		t.Errorf("got %v, and the transaction is %v", err, s.Open())
	}
}
