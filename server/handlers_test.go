package server

import (
	"testing"

	"github.com/zraft/zraft/internal/command"
)

func TestEveryCommandIsAnswered(t *testing.T) {
	known := map[string]bool{}
	for _, cmd := range everyCommand() {
		known[cmd.Name] = true
		_, local := handlers[cmd.Name]
		onlyAParent := len(cmd.Subcommands) > 0 && !cmd.Accepts(1)
		if !local && !onlyAParent && !cmd.Has(command.Read|command.Write) {
			t.Errorf("%s has no handler", cmd.Name)
		}
	}
	for name := range handlers {
		if !known[name] {
			t.Errorf("%s is not in the table", name)
		}
	}
}
