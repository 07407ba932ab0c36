// Package restore is what the state machine and the node that leads a restore say to each other.
//
// A restore of several shards is a two-phase commit. The node that took the command draws a
// number for its attempt, and has every shard agree, the one with slot 0 before any other. A
// shard that has agreed can no longer refuse. The commit on the shard with slot 0 is the
// decision, and that shard remembers it. So a shard that has agreed and hears no more asks
// there: an attempt that is neither agreed nor committed there has been given up.
//
// Only the last decision is remembered. That is enough, since a shard that has yet to hear
// of it agrees to no other attempt.
package restore

import (
	"cmp"
	"encoding/binary"
	"encoding/json"
	"errors"
	"strconv"

	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/placement"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/internal/wire"
)

// Level is the first at which shards can agree, and a backup can be merged.
const Level = 3

// Terms are the options of ZRAFT RESTORE.
type Terms struct {
	Force bool // keys that exist may be replaced
	Merge bool // keys that the backup lacks stay as they are
	// Rules, if set, place the keys. They come into force if all data is replaced, and otherwise must
	// be in force already. By default, a backup's own come into force, beside those that it has none for.
	Rules *placement.Rules
}

// NeedsEmpty reports whether the restore is refused if there is any key.
func (t Terms) NeedsEmpty() bool { return !t.Force && !t.Merge }

// ParseTerms reads what Words wrote, in any order.
func ParseTerms(args [][]byte) (t Terms, err error) {
	for ; len(args) > 0; args = args[1:] {
		switch arg := args[0]; {
		case command.Is(arg, "force") && !t.Force:
			t.Force = true
		case command.Is(arg, "merge") && !t.Merge:
			t.Merge = true
		case command.Is(arg, "rules") && t.Rules == nil && len(args) > 1:
			if t.Rules, args = new(placement.Rules), args[1:]; len(args[0]) > placement.MaxEncodedBytes {
				return t, errors.New("ERR the rules are too long")
			} else if err := json.Unmarshal(args[0], t.Rules); err != nil {
				return t, errors.New("ERR the rules are not in the form that ZRAFT RULES gives")
			}
		default:
			return t, command.ErrSyntax
		}
	}
	return t, nil
}

// Words returns the options as arguments.
func (t Terms) Words() (words []string) {
	if t.Force {
		words = append(words, "FORCE")
	}
	if t.Merge {
		words = append(words, "MERGE")
	}
	if t.Rules != nil {
		text, _ := json.Marshal(t.Rules) // which cannot fail
		words = append(words, "RULES", string(text))
	}
	return words
}

// Counts say what became of the keys of a backup that was merged.
type Counts struct {
	Restored uint64
	Expired  uint64 // since the backup was made
	Kept     uint64 // a client created them after the shard had agreed, and there was no FORCE
}

// Plus returns the sum.
func (c Counts) Plus(d Counts) Counts {
	return Counts{c.Restored + d.Restored, c.Expired + d.Expired, c.Kept + d.Kept}
}

// Answer writes the reply to a ZRAFT RESTORE that has succeeded.
func (t Terms) Answer(w *resp.Writer, c Counts) {
	if !t.Merge {
		w.Status("OK")
		return
	}
	w.Array(3)
	for _, n := range [...]uint64{c.Restored, c.Expired, c.Kept} {
		w.Int64(int64(n))
	}
}

// An Attempt is one try to restore an upload. Zero is a restore that needed no agreement.
type Attempt uint64

// A Verb is what a shard is told about an attempt.
type Verb string

// The verbs. Each is safe to repeat, and all but Agree do nothing unless the shard has agreed.
const (
	Agree  Verb = "agree"
	Renew  Verb = "renew" // the attempt is still being led
	Ask    Verb = "ask"
	Commit Verb = "commit"
	Abort  Verb = "abort"
)

// StepCommand is the name of a Step in the log. Clients cannot send it.
const StepCommand = "restore.step"

// A Step is one message to a shard, which answers with a Progress or an error.
type Step struct {
	Verb    Verb
	Upload  string // its ID
	Attempt Attempt
	Terms   Terms // count only for Agree
}

// Args returns the step as a command.
func (s Step) Args() [][]byte {
	args := [][]byte{[]byte(StepCommand), []byte(s.Verb), []byte(s.Upload), strconv.AppendUint(nil, uint64(s.Attempt), 10)}
	for _, word := range s.Terms.Words() {
		args = append(args, []byte(word))
	}
	return args
}

// ParseStep reads what follows the name of the command.
func ParseStep(args [][]byte) (Step, error) {
	if len(args) < 3 {
		return Step{}, command.ErrSyntax
	}
	attempt, err := strconv.ParseUint(string(args[2]), 10, 64)
	if err != nil {
		return Step{}, command.ErrSyntax
	}
	terms, err := ParseTerms(args[3:])
	return Step{Verb(args[0]), string(args[1]), Attempt(attempt), terms}, err
}

// A Stage is how far a shard is with an attempt.
type Stage uint8

// The stages.
const (
	Unknown Stage = iota // it has not agreed, or has aborted
	Agreed
	Committed
)

// A Progress is a shard's answer to a Step.
type Progress struct {
	Stage Stage
	// Attempt is the step's, unless that asked to agree to an upload which another has committed.
	Attempt Attempt
	Counts  Counts
	Rules   *placement.Rules // that place the keys, if the shard has agreed
}

// Encode returns the contents of the reply.
func (p Progress) Encode() []byte {
	data := []byte{byte(p.Stage)}
	for _, n := range [...]uint64{uint64(p.Attempt), p.Counts.Restored, p.Counts.Expired, p.Counts.Kept} {
		data = binary.AppendUvarint(data, n)
	}
	return append(data, placement.State{Rules: p.Rules}.Encode()...)
}

// DecodeProgress reads what Encode wrote.
func DecodeProgress(data []byte) (Progress, error) {
	d := wire.NewDecoder(data)
	p := Progress{Stage: Stage(d.Byte()), Attempt: Attempt(d.Uvarint()), Counts: Counts{d.Uvarint(), d.Uvarint(), d.Uvarint()}}
	placed, err := placement.DecodeState(d.Rest())
	p.Rules = placed.Rules
	return p, cmp.Or(d.Err(), err)
}
