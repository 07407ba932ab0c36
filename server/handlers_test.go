package server

import (
	"testing"

	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/server/internal/commandinfo"
)

func TestEveryCommandIsAnswered(t *testing.T) {
	for _, cmd := range commandinfo.All() {
		onlyAParent := len(cmd.Subcommands) > 0 && !cmd.Accepts(1)
		if handlers[cmd.ID].run == nil && !onlyAParent && !cmd.Has(command.Read|command.Write) {
			t.Errorf("%s has no handler", cmd.Name)
		}
	}
}

func TestEveryAdditionIsACommand(t *testing.T) {
	for name := range command.Additions {
		unlisted := fsm.Op{Args: [][]byte{[]byte(name)}}.Append(nil) // which only nodes can send
		if command.Named(name) == nil && fsm.Check(unlisted) != nil {
			t.Errorf("%s is not a command", name)
		}
	}
}
