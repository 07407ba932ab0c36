package fsm

import (
	"fmt"
	"strings"

	"github.com/zraft/zraft/internal/command"
)

// A Level is a set of rules for applying operations: which commands and options
// there are, and what they do. Each release has one, and keeps all earlier ones.
// An entry of the log is applied by the rules of its own level, for ever.
// command.Additions lists how they differ.
type Level uint8

// The levels that this release knows.
const (
	FirstLevel Level = 1
	MaxLevel   Level = 3
)

// has reports whether the command is known at this level, with whatever options.
func (l Level) has(cmd *command.Spec) bool {
	if l >= MaxLevel {
		return true
	}
	a := command.Additions[cmd.Name]
	return Level(a.Level) <= l || a.Options != nil
}

// Allows returns the reply to a command that needs a higher level, or nil.
func (l Level) Allows(cmd *command.Spec, args [][]byte) error {
	if l >= MaxLevel {
		return nil
	}
	a, what := command.Additions[cmd.Name], strings.ToUpper(cmd.Name)
	if Level(a.Level) <= l {
		return nil
	}
	if a.Options != nil {
		option := a.FirstIn(args)
		if option == "" {
			return nil
		}
		what += " with " + strings.ToUpper(option)
	}
	return fmt.Errorf("ERR %s needs level %d, and the cluster is at level %d until every member runs a release "+
		"that has it, without --hold-level; see zraft status", what, a.Level, l)
}
