package command

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
)

// Groups are the sections of the command reference, in order.
var Groups = []string{"sorted-set", "leaderboard", "string", "hash", "set", "list", "stream", "generic", "pubsub", "scripting", "transactions", "connection", "server"}

// The registry holds every command. Package fsm adds those on data, and package
// server those on connections and nodes, each with its handler.
var (
	byName   = map[string]*Spec{}
	topLevel []*Spec
)

// Register adds a command, after its parent if it has one, and gives it an ID. It
// is for the initialisation of a package.
func Register(group string, spec *Spec) {
	if byName[spec.Name] != nil {
		panic("command: " + spec.Name + " is registered twice")
	}
	spec.Group, spec.ID = group, len(byName)
	byName[spec.Name] = spec
	siblings := &topLevel
	if parent, _, ok := strings.Cut(spec.Name, "|"); ok {
		siblings = &byName[parent].Subcommands
	}
	i, _ := slices.BinarySearchFunc(*siblings, spec, func(a, b *Spec) int {
		return cmp.Or(slices.Index(Groups, a.Group)-slices.Index(Groups, b.Group), strings.Compare(a.Name, b.Name))
	})
	*siblings = slices.Insert(*siblings, i, spec)
}

// All returns every command that is not a subcommand, by group and then by name.
func All() []*Spec { return slices.Clone(topLevel) }

// Named returns the command with exactly this name, or nil.
func Named(name string) *Spec { return byName[name] }

// Lookup finds the command that args invoke and checks its arity. The error
// is the reply that the client should get. The command is returned with the
// error if only the arity is wrong.
func Lookup(args [][]byte) (*Spec, error) {
	var buf [maxNameBytes]byte
	name := appendName(buf[:0], args[0])
	e := byName[string(name)]
	if e == nil || slices.Contains(name, '|') {
		return nil, cmp.Or(omissions[string(name)], unknownCommand(args))
	}
	if len(e.Subcommands) > 0 && len(args) > 1 {
		parent := e
		if e = byName[string(appendName(append(name, '|'), args[1]))]; e == nil {
			return nil, fmt.Errorf("ERR unknown subcommand '%s'. Try %s HELP.", Excerpt(args[1]), strings.ToUpper(parent.Name))
		}
	}
	if !e.Accepts(len(args)) {
		return e, ArityError(e.Name)
	}
	return e, nil
}

// omissions are the replies to commands that users might expect beside those that exist.
var omissions = func() map[string]error {
	replies := map[string]error{}
	for name := range strings.FieldsSeq("xgroup xreadgroup xack xpending xclaim xautoclaim xinfo") {
		replies[name] = fmt.Errorf("ERR unknown command '%s': zraft's streams have no consumer groups; use XREAD, or a list with BLMOVE", name)
	}
	return replies
}()

// maxNameBytes is longer than any name in the table.
const maxNameBytes = 32

func appendName(dst, arg []byte) []byte {
	return AppendLower(dst, arg[:min(len(arg), maxNameBytes)])
}

// Keyword returns an argument in lower case, for looking up among short words.
func Keyword(arg []byte) string { return string(appendName(nil, arg)) }

func unknownCommand(args [][]byte) error {
	const limit = 128
	var quoted []byte
	for _, arg := range args[1:] {
		if len(quoted) >= limit {
			break
		}
		arg = Excerpt(arg)
		quoted = fmt.Appendf(quoted, "'%s' ", arg[:min(len(arg), limit-len(quoted))])
	}
	return fmt.Errorf("ERR unknown command '%s', with args beginning with: %s", Excerpt(args[0]), quoted)
}
