// Package command describes commands: the facts that dispatch, COMMAND and
// the command reference all work from.
package command

import (
	"errors"
	"slices"

	"github.com/zraft/zraft/internal/number"
)

// A Spec is everything about a command but its handler.
type Spec struct {
	Name    string // in lower case; a subcommand is "parent|child"
	Arity   int    // counts the name; -n means at least n
	Flags   Flags
	Keys    Keys
	Syntax  string // the arguments, in the notation that ParseSyntax reads
	Summary string

	ID          int // commands are numbered from zero, within one process
	Group       string
	Subcommands []*Spec
}

// Flags say how a command is routed and reported.
type Flags uint16

// The flags. A command with neither Write nor Read is answered by the
// connection, and never reaches the state machine as the client sent it.
const (
	Write    Flags = 1 << iota // goes through the log
	Read                       // reads the keyspace and changes nothing
	Grows                      // can use more memory
	Blocking                   // may wait for a key to fill
	Fast                       // takes O(1) or O(log n)
	Bulky                      // is a read that can take any time, or build a reply of any size
	Builds                     // stores a result of any size, whatever the size of its arguments
	Admin                      // acts on the node or the cluster
	NoAuth                     // is allowed before AUTH
	NoMulti                    // is not allowed in a transaction
	NoScript                   // is not allowed in a script, though the state machine runs it
	Scripted                   // runs a script, which may use any key
)

// Has reports whether the command has any of the flags.
func (s *Spec) Has(f Flags) bool { return s.Flags&f != 0 }

// Global reports whether the command is about all of the data, and names no key.
func (s *Spec) Global() bool { return s.Has(Read|Write) && s.Keys == (Keys{}) && s.Group != "pubsub" }

// Accepts reports whether n arguments, the name included, fit the arity.
func (s *Spec) Accepts(n int) bool { return n == s.Arity || s.Arity < 0 && n >= -s.Arity }

// Keys says which arguments are keys.
type Keys struct {
	// First, Last and Step give keys at fixed places. Last counts from the
	// end when it is negative.
	First, Last, Step int
	// Counted is the place of an argument that says how many keys follow it.
	Counted int
	// After is a keyword. The first half of what follows it is keys.
	After string
	// Option is one whose value is a key, among pairs that follow the fixed keys.
	Option string
	// Optional is set if the count may be zero.
	Optional bool
}

// The usual places of keys.
var (
	OneKey  = Keys{First: 1, Last: 1, Step: 1}
	TwoKeys = Keys{First: 1, Last: 2, Step: 1}
	AllKeys = Keys{First: 1, Last: -1, Step: 1}
)

// Of returns the keys among args, or false if their count is wrong.
func (k Keys) Of(args [][]byte) ([][]byte, bool) {
	if k.After != "" {
		rest := args[1+slices.IndexFunc(args, func(arg []byte) bool { return Is(arg, k.After) }):]
		return rest[:len(rest)/2], len(rest) < len(args) && len(rest)%2 == 0
	}
	if k == OneKey {
		return args[1:2:2], true
	}
	var keys [][]byte
	last := k.Last
	if last < 0 {
		last += len(args)
	}
	for i := k.First; i > 0 && i <= last; i += k.Step {
		keys = append(keys, args[i])
	}
	for i := last + 1; k.Option != "" && i+1 < len(args); i += 2 {
		if Is(args[i], k.Option) {
			keys = append(keys, args[i+1])
		}
	}
	if k.Counted == 0 {
		return keys, true
	}
	rest := args[k.Counted+1:]
	n, ok := number.ParseInt(args[k.Counted])
	if !ok || n < 0 || n == 0 && !k.Optional || n > int64(len(rest)) {
		return nil, false
	}
	return append(keys, rest[:n]...), true
}

// ErrCrossSlot is the reply to keys that could belong to different shards.
var ErrCrossSlot = errors.New("CROSSSLOT Keys in request don't hash to the same slot")
