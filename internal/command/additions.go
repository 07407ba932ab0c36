package command

import "slices"

// An Addition is a command, or options of one, that an earlier level lacks.
type Addition struct {
	Level uint8
	// Options is nil if the whole command is new. Otherwise the command's options
	// begin at argument OptionsAt, and each of its older ones takes one value.
	Options   []string
	OptionsAt int
}

// Additions is all that differs between levels, so handlers know only the latest.
// An earlier release logs a new option like any argument, and its handler then
// fails and changes nothing. So does a later release, at that level.
var Additions = map[string]Addition{
	"getset":    {Level: 2},
	"lb.submit": {2, []string{"nocreate"}, 4},
	"zscan":     {2, []string{"noscores"}, 3},
}

// FirstIn returns the first of the new options that args have, if any.
func (a Addition) FirstIn(args [][]byte) string {
	for i := a.OptionsAt; i < len(args); i += 2 {
		if j := slices.IndexFunc(a.Options, func(option string) bool { return Is(args[i], option) }); j >= 0 {
			return a.Options[j]
		}
	}
	return ""
}
