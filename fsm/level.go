package fsm

import (
	"fmt"
	"slices"
	"strings"

	"github.com/zraft/zraft/internal/command"
)

// A Level is a set of rules for applying operations: which commands and options
// there are, and what they do. Each release has one, and keeps all earlier ones.
// An entry of the log is applied by the rules of its own level, for ever.
type Level uint8

// The levels that this release knows.
const (
	FirstLevel Level = 1
	MaxLevel   Level = 2
)

// An addition is a command, or options of one, that an earlier level lacks.
type addition struct {
	level Level
	// Options is nil if the whole command is new. Otherwise the command's options
	// begin at argument optionsAt, and each of its older ones takes one value.
	options   []string
	optionsAt int
}

// additions is all that differs between levels, so handlers know only the latest.
// An earlier release logs a new option like any argument, and its handler then
// fails and changes nothing. So does a replica that asks Allows.
var additions = map[string]addition{
	"getset":    {level: 2},
	"lb.submit": {2, []string{"nocreate"}, 4},
	"zscan":     {2, []string{"noscores"}, 3},
}

// has reports whether the command is known at this level, with whatever options.
func (l Level) has(cmd *command.Spec) bool {
	if l >= MaxLevel {
		return true
	}
	a := additions[cmd.Name]
	return a.level <= l || a.options != nil
}

// Allows returns the reply to a command that needs a higher level, or nil.
func (l Level) Allows(cmd *command.Spec, args [][]byte) error {
	if l >= MaxLevel {
		return nil
	}
	a, what := additions[cmd.Name], strings.ToUpper(cmd.Name)
	if a.level <= l {
		return nil
	}
	if a.options != nil {
		option := a.firstIn(args)
		if option == "" {
			return nil
		}
		what += " with " + strings.ToUpper(option)
	}
	return fmt.Errorf("ERR %s needs level %d, and the cluster is at level %d until every member runs a release "+
		"that has it, without --hold-level; see zraft status", what, a.level, l)
}

func (a addition) firstIn(args [][]byte) string {
	for i := a.optionsAt; i < len(args); i += 2 {
		if j := slices.IndexFunc(a.options, func(option string) bool { return command.Is(args[i], option) }); j >= 0 {
			return a.options[j]
		}
	}
	return ""
}
