package server

import (
	"testing"

	"github.com/zraft/zraft/internal/command"
)

func TestEveryCommandIsAnswered(t *testing.T) {
	for _, cmd := range everyCommand() {
		onlyAParent := len(cmd.Subcommands) > 0 && !cmd.Accepts(1)
		if handlers[cmd.ID].run == nil && !onlyAParent && !cmd.Has(command.Read|command.Write) {
			t.Errorf("%s has no handler", cmd.Name)
		}
	}
}

func TestEveryAdditionIsACommand(t *testing.T) {
	for name := range command.Additions {
		if command.Named(name) == nil {
			t.Errorf("%s is not a command", name)
		}
	}
}
