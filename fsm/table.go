package fsm

import (
	"github.com/zraft/zraft/fsm/internal/family/board"
	"github.com/zraft/zraft/fsm/internal/family/keys"
	"github.com/zraft/zraft/fsm/internal/family/list"
	"github.com/zraft/zraft/fsm/internal/family/members"
	"github.com/zraft/zraft/fsm/internal/family/stream"
	"github.com/zraft/zraft/fsm/internal/family/text"
	"github.com/zraft/zraft/fsm/internal/handler"
	"github.com/zraft/zraft/internal/command"
)

// A tableEntry is one command on data.
type tableEntry struct {
	handler.Command
	// own stands in for Run in the few commands that need more than the keyspace.
	own func(*call) error
}

// table holds the entries by ID.
var table []*tableEntry

func init() {
	register("sorted-set", members.SortedSetCommands)
	register("leaderboard", board.Commands)
	register("leaderboard", board.ReplaceCommands)
	register("string", text.Commands)
	register("hash", members.HashCommands)
	register("set", members.SetCommands)
	register("list", list.Commands)
	register("stream", stream.Commands)
	register("generic", keys.Commands)
	register("transactions", transactionCommands)
	register("server", keys.DatabaseCommands)
	registerOwn("server", backupCommands)
	registerOwn("pubsub", publishCommands)
	registerOwn("scripting", scriptCommands)
}

func register(group string, commands []handler.Command) {
	for _, cmd := range commands {
		registerOwn(group, []tableEntry{{Command: cmd}})
	}
}

func registerOwn(group string, entries []tableEntry) {
	for _, e := range entries {
		command.Register(group, &e.Spec)
		table = append(table, &e)
	}
}

// Commands returns every command, by group and then by name. Those on connections
// and nodes come with package server.
func Commands() []*command.Spec { return command.All() }

// Lookup finds the command that args invoke and checks its arity. The error
// is the reply that the client should get. The command is returned with the
// error if only the arity is wrong.
func Lookup(args [][]byte) (*command.Spec, error) { return command.Lookup(args) }

// lookup returns the entry that can run args, or nil.
func lookup(args [][]byte) *tableEntry {
	if spec, err := command.Lookup(args); err == nil && spec.Has(command.Read|command.Write) {
		return table[spec.ID]
	}
	return nil
}
