package command

import (
	"math"
	"slices"
	"strings"
)

// An Addition is a command, or options of one, that an earlier level lacks.
type Addition struct {
	Level uint8
	// Options is nil if the whole command is new. Otherwise the command's options
	// begin at argument OptionsAt, and each of its older ones takes one value.
	Options   []string
	OptionsAt int
	// Other, if set, names anything else that is new about these arguments.
	Other func(args [][]byte) string
}

// Additions is all that differs between levels, so handlers know only the latest.
// An earlier release logs a new option like any argument, and its handler then
// fails and changes nothing. So does a later release, at that level.
var Additions = withCommands(2, `
	append getex getrange getset msetnx setrange hrandfield hstrlen touch
	smove spop srandmember sdiff sdiffstore sinter sintercard sinterstore sunion sunionstore
	blmove blmpop blpop brpop brpoplpush lindex linsert llen lmove lmpop lpop lpos lpush lpushx
	lrange lrem lset ltrim rpop rpoplpush rpush rpushx
	xadd xdel xlen xrange xread xrevrange xsetid xtrim
	lb.alter lb.ban lb.banned lb.erase lb.meta lb.msubmit lb.periods lb.reset lb.search lb.unban
	publish spublish subscribe psubscribe ssubscribe
	eval eval_ro evalsha evalsha_ro script|exists script|flush script|load
`, map[string]Addition{
	"lb.create":    {2, []string{"lifetime", "from"}, 2, historyWithoutReset},
	"lb.submit":    {2, []string{"nocreate", "force", "subscore", "group"}, 4, nil},
	"lb.top":       {2, scopes, 3, nil},
	"lb.rank":      {2, scopes, 3, nil},
	"lb.histogram": {2, scopes, 3, nil},
	"lb.around":    {2, scopes, 4, nil},
	"lb.among":     {2, scopes, math.MaxInt, scopeAfterMembers},
	"zscan":        {2, []string{"noscores"}, 3, nil},

	"lb.replace":     {Level: 3},
	"restore.step":   {Level: 3},
	"placement.step": {Level: 3},
	"placement.ask":  {Level: 3},
	"zraft|together": {Level: 3},
	"zraft|restore":  {3, restoreOptions, 3, restoreOptionAfterForce},
})

var scopes = []string{"number", "group"}

func scopeAfterMembers(args [][]byte) string {
	n, err := IntBetween(args[2], 1, int64(len(args)))
	if err != nil {
		return ""
	}
	return Addition{Options: scopes, OptionsAt: 3 + int(n)}.FirstIn(args)
}

var restoreOptions = []string{"merge", "rules"}

func restoreOptionAfterForce(args [][]byte) string {
	return Addition{Options: restoreOptions, OptionsAt: 4}.FirstIn(args)
}

func historyWithoutReset(args [][]byte) string {
	has := func(option string) bool { return Addition{Options: []string{option}, OptionsAt: 2}.FirstIn(args) != "" }
	if has("history") && !has("reset") {
		return "history and no reset"
	}
	return ""
}

func withCommands(level uint8, names string, additions map[string]Addition) map[string]Addition {
	for name := range strings.FieldsSeq(names) {
		additions[name] = Addition{Level: level}
	}
	return additions
}

// FirstIn returns the first of the new options that args have, if any.
func (a Addition) FirstIn(args [][]byte) string {
	for i := a.OptionsAt; i < len(args); i += 2 {
		if j := slices.IndexFunc(a.Options, func(option string) bool { return Is(args[i], option) }); j >= 0 {
			return a.Options[j]
		}
	}
	if a.Other != nil {
		return a.Other(args)
	}
	return ""
}
