package fsm

import (
	"fmt"
	"slices"
	"strings"

	"github.com/zraft/zraft/internal/command"
)

// A tableEntry is one command. The handler writes exactly one reply to c.out,
// or returns an error, in which case it has written and changed nothing.
// Commands that the connection answers have no handler here.
type tableEntry struct {
	command.Spec
	run func(c *call) error
	// cost says what the command is about to take beyond reading its arguments. It
	// is nil if the worst input costs no more than a search for each of those.
	cost func(c *call) cost
}

// Short names for the tables.
type (
	spec    = command.Spec
	keySpec = command.Keys
)

const (
	write    = command.Write
	read     = command.Read
	grows    = command.Grows
	blocking = command.Blocking
	fast     = command.Fast
	bulky    = command.Bulky
	builds   = command.Builds
	admin    = command.Admin
	noAuth   = command.NoAuth
	noMulti  = command.NoMulti
)

var (
	oneKey  = keySpec{First: 1, Last: 1, Step: 1}
	twoKeys = keySpec{First: 1, Last: 2, Step: 1}
	allKeys = keySpec{First: 1, Last: -1, Step: 1}
)

// table holds every command by name. Specs lists those that are not subcommands.
var (
	table = map[string]*tableEntry{}
	specs []*command.Spec
)

func init() {
	register("sorted-set", sortedSetCommands, rangeCommands, popCommands, combineCommands)
	register("leaderboard", boardCommands)
	register("string", stringCommands)
	register("hash", hashCommands)
	register("set", setCommands)
	register("generic", keyCommands, expireCommands)
	register("transactions", transactionCommands)
	register("connection", connectionCommands)
	register("server", databaseCommands, serverCommands, backupCommands)
}

func register(group string, families ...[]tableEntry) {
	entries := slices.Concat(families...)
	slices.SortFunc(entries, func(a, b tableEntry) int { return strings.Compare(a.Name, b.Name) })
	for i := range entries {
		e := &entries[i]
		e.Group, e.ID = group, len(table)
		table[e.Name] = e
		if parent, _, ok := strings.Cut(e.Name, "|"); ok {
			table[parent].Subcommands = append(table[parent].Subcommands, &e.Spec)
		} else {
			specs = append(specs, &e.Spec)
		}
	}
}

// Commands returns every command, by group and then by name.
func Commands() []*command.Spec { return slices.Clone(specs) }

// Lookup finds the command that args invoke and checks its arity. The error
// is the reply that the client should get. The command is returned with the
// error if only the arity is wrong.
func Lookup(args [][]byte) (*command.Spec, error) {
	e, err := lookup(args)
	if e == nil {
		return nil, err
	}
	return &e.Spec, err
}

func lookup(args [][]byte) (*tableEntry, error) {
	var buf [maxNameBytes]byte
	name := appendName(buf[:0], args[0])
	e := table[string(name)]
	if e == nil || slices.Contains(name, '|') {
		return nil, unknownCommand(args)
	}
	if len(e.Subcommands) > 0 && len(args) > 1 {
		parent := e
		if e = table[string(appendName(append(name, '|'), args[1]))]; e == nil {
			return nil, fmt.Errorf("ERR unknown subcommand '%s'. Try %s HELP.", command.Excerpt(args[1]), strings.ToUpper(parent.Name))
		}
	}
	if !e.Accepts(len(args)) {
		return e, command.ArityError(e.Name)
	}
	return e, nil
}

// maxNameBytes is longer than any name in the table.
const maxNameBytes = 32

func appendName(dst, arg []byte) []byte {
	return command.AppendLower(dst, arg[:min(len(arg), maxNameBytes)])
}

func unknownCommand(args [][]byte) error {
	const limit = 128
	var quoted []byte
	for _, arg := range args[1:] {
		if len(quoted) >= limit {
			break
		}
		arg = command.Excerpt(arg)
		quoted = fmt.Appendf(quoted, "'%s' ", arg[:min(len(arg), limit-len(quoted))])
	}
	return fmt.Errorf("ERR unknown command '%s', with args beginning with: %s", command.Excerpt(args[0]), quoted)
}
