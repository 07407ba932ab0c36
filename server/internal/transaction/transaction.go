// Package transaction keeps a connection's MULTI, WATCH and EXEC.
//
// Nothing leaves the node until EXEC. The queued commands for the state machine then run as
// one atomic step, behind an operation that checks the watched keys. The session answers
// the other commands afterwards, each in its place in the reply.
//
// If a command was refused, or a WATCH failed, EXEC runs nothing. A queue is bounded like a
// single request, and a large one is charged to the server's budget until it ends.
package transaction

import (
	"errors"
	"fmt"

	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/internal/wire"
	"github.com/zraft/zraft/server/internal/conn"
)

// State is one connection's open transaction and watched keys. One goroutine uses it.
type State struct {
	limits  conn.Limits
	budget  *conn.Budget
	open    *Transaction // nil outside MULTI
	watches watches
}

// watches are what the next EXEC depends on.
type watches struct {
	tokens fsm.Watches
	keys   int
	failed bool
}

// NewState returns the State of a new connection. End must be called when that closes.
func NewState(limits conn.Limits, budget *conn.Budget) *State {
	return &State{limits: limits, budget: budget}
}

// Open returns the transaction that MULTI has begun, or nil.
func (s *State) Open() *Transaction { return s.open }

// A Size says how much a State holds.
type Size struct {
	Commands, ReservedBytes int // of the open transaction; Commands is -1 if there is none
	Keys, KeyBytes          int // that are watched
}

// Size returns how much the State holds.
func (s *State) Size() Size {
	size := Size{Commands: -1, Keys: s.watches.keys, KeyBytes: len(s.watches.tokens)}
	if s.open != nil {
		size.Commands, size.ReservedBytes = len(s.open.commands), s.open.reserved
	}
	return size
}

// Multi answers MULTI.
func (s *State) Multi(w *resp.Writer, _ [][]byte) error {
	if s.open != nil {
		return errors.New("ERR MULTI calls can not be nested")
	}
	s.open = new(Transaction)
	w.Status("OK")
	return nil
}

// Discard answers DISCARD.
func (s *State) Discard(w *resp.Writer, _ [][]byte) error {
	if s.open == nil {
		return errors.New("ERR DISCARD without MULTI")
	}
	s.End()
	w.Status("OK")
	return nil
}

// End drops any open transaction, and forgets the watched keys.
func (s *State) End() {
	if s.open != nil {
		s.budget.Release(s.open.reserved)
	}
	s.open, s.watches = nil, watches{}
}

// Queue adds a command to the open transaction, and answers it.
func (s *State) Queue(w *resp.Writer, cmd *command.Spec, args [][]byte) error {
	const bytesPerArgument, freeBytes = 32, 64 << 10
	tx := s.open
	tx.Arguments += len(args)
	for _, arg := range args {
		tx.bytes += len(arg)
	}
	switch more := max(tx.bytes+bytesPerArgument*tx.Arguments-freeBytes, 0) - tx.reserved; {
	case tx.bytes > s.limits.RequestBytes || tx.Arguments > s.limits.Arguments:
		return s.Reject(cmd, fmt.Errorf("ERR transaction is too large: the limits are %d bytes and %d arguments", s.limits.RequestBytes, s.limits.Arguments))
	case tx.rejected: // it will never run, so nothing more need be kept
	case more > 0 && !s.budget.Take(more):
		return s.Reject(cmd, conn.ErrNoRoom)
	default:
		// Copies keep nothing else in memory that arrived with the command.
		copies := make([][]byte, len(args))
		for i, arg := range args {
			copies[i] = wire.Clone(arg)
		}
		tx.commands, tx.flags, tx.reserved = append(tx.commands, Command{cmd, copies}), tx.flags|cmd.Flags, tx.reserved+more
	}
	w.Status("QUEUED")
	return nil
}

// Reject records that a command was refused before it ran, and returns the error for its
// reply. The command is nil if it is unknown. A refused EXEC ends the transaction.
func (s *State) Reject(cmd *command.Spec, err error) error {
	if cmd != nil && cmd.Name == "exec" {
		s.End()
		return Aborted(err.Error())
	}
	if s.open != nil {
		s.open.rejected = true
	}
	return err
}

// Exec ends the open transaction, and returns it to be run. If it must not run, Exec
// returns nil, and has written the reply or returns the error.
func (s *State) Exec(w *resp.Writer) (*Transaction, error) {
	tx, watched := s.open, s.watches
	if tx == nil {
		return nil, errors.New("ERR EXEC without MULTI")
	}
	switch s.End(); {
	case tx.rejected:
		return nil, errors.New("EXECABORT Transaction discarded because of previous errors.")
	case watched.failed:
		w.NullArray()
		return nil, nil
	}
	tx.watched = watched.tokens
	return tx, nil
}

// Watch answers a WATCH. Read runs its encoded operation, whose reply says what each key is now.
func (s *State) Watch(w *resp.Writer, op fsm.Op, read func(op []byte) ([]resp.Reply, error)) error {
	if s.open != nil {
		return errors.New("ERR WATCH inside MULTI is not allowed")
	}
	encoded := op.Append(nil)
	if len(s.watches.tokens)+len(encoded) > s.limits.RequestBytes {
		s.watches.failed = true
		return fmt.Errorf("ERR too many watched keys: the limit is %d bytes", s.limits.RequestBytes)
	}
	replies, err := read(encoded)
	if err == nil && replies[0].IsError() {
		err = errors.New(replies[0].Message())
	}
	if err != nil {
		s.watches.failed = true
		return err
	}
	s.watches.tokens, s.watches.keys = s.watches.tokens.Add(replies[0]), s.watches.keys+len(op.Args)-1
	w.Status("OK")
	return nil
}

// Unwatch answers UNWATCH.
func (s *State) Unwatch(w *resp.Writer, _ [][]byte) error {
	s.watches = watches{}
	w.Status("OK")
	return nil
}
