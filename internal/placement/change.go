package placement

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/zraft/zraft/internal/slot"
	"github.com/zraft/zraft/internal/wire"
)

// Several shards change the rules by a two-phase commit, which the shard with slot 0 decides:
//
//  1. Each shard agrees to the proposed rules, the first before any other. It does so only if none of
//     its keys would change its slot. From then on it runs no command in the databases that differ,
//     so its keys are in their places under both sets of rules.
//  2. The first shard decides. If it commits, the proposal's version is in force. If it aborts, the
//     old rules get the version after that. So a later decision always has a higher version.
//  3. Each other shard adopts what the first one has. It asks by itself if nobody tells it.
//
// An operation carries the Stamp of the rules that it was routed by, and a shard sends back one with
// any other stamp than those of its rules and of its proposal.
//
// A shard that has been recovered may have missed any of this. Before it serves, it interrupts every
// shard, so that nothing which its lost nodes said can take effect later. The highest version then holds.

// State is what one shard has. It never changes, and the zero value has no rules.
type State struct {
	Rules    *Rules `json:"rules"`
	Proposed *Rules `json:"proposed,omitempty"` // that it has agreed to
	// Interruptions counts the recoveries that have made a proposal's outcome uncertain.
	Interruptions uint64 `json:"interruptions,omitempty"`
}

// Changing returns the databases in which no command may run.
func (s State) Changing() DBSet {
	if s.Proposed == nil {
		return 0
	}
	return s.Rules.Diff(s.Proposed)
}

// Accepts reports whether an operation with this stamp has been routed well.
func (s State) Accepts(stamp Stamp) bool {
	return stamp == s.Rules.Stamp() || s.Proposed != nil && stamp == s.Proposed.Stamp()
}

// With returns the state once these rules are in force, which ends a proposal that they supersede.
func (s State) With(rules *Rules) State {
	if s.Rules = rules; s.Proposed.Version() <= rules.Version() {
		s.Proposed = nil
	}
	return s
}

// Encode returns the form in which a snapshot holds it.
func (s State) Encode() []byte {
	data := s.Rules.Append(binary.AppendUvarint(nil, s.Interruptions))
	if s.Proposed != nil {
		data = s.Proposed.Append(data)
	}
	return data
}

// MaxEncodedBytes is more than Encode returns.
const MaxEncodedBytes = 256 << 10

// DecodeState reads what Encode wrote.
func DecodeState(data []byte) (s State, err error) {
	d := wire.NewDecoder(data)
	s.Interruptions = d.Uvarint()
	if s.Rules, err = decodeRules(&d); err == nil && d.More() {
		s.Proposed, err = decodeRules(&d)
	}
	return s, err
}

// The names of a Step in the log, and of the read that has the same answer and changes nothing.
// Clients can send neither.
const (
	StepCommand = "placement.step"
	AskCommand  = "placement.ask"
)

// A Verb is what a shard is told.
type Verb string

// The verbs.
const (
	// Keep meets a Need, if there is only one shard.
	Keep Verb = "keep"
	// Propose makes an Edit. One shard makes it at once, and the first of several agrees to it as a Version.
	Propose Verb = "propose"
	// Agree is step 1 for the other shards.
	Agree Verb = "agree"
	// Commit and Abort are step 2, for the Rules that were proposed.
	Commit Verb = "commit"
	Abort  Verb = "abort"
	// Adopt is step 3. It counts only if the shard still has so many Interruptions.
	Adopt Verb = "adopt"
	// Interrupt comes from a recovered shard, with its Rules.
	Interrupt Verb = "interrupt"
	// Yield has a recovered shard take the Rules of the others. If those are later, it drops the keys that
	// they give away. It had agreed to them without such keys, so those had been deleted or replaced.
	Yield Verb = "yield"
)

// A Step is one message to a shard, which answers with an Answer or an error.
type Step struct {
	Verb          Verb     `json:"verb"`
	Need          Need     `json:"need,omitzero"`
	Edit          []string `json:"edit,omitempty"` // see ParseEdit
	Version       uint64   `json:"version,omitempty"`
	Rules         *Rules   `json:"rules,omitempty"`
	Interruptions uint64   `json:"interruptions,omitempty"`
}

// Encode returns the step's one argument.
func (s Step) Encode() []byte {
	data, _ := json.Marshal(s) // which cannot fail for these types
	return data
}

// An Answer is a shard's state after a step.
type Answer struct {
	State
	Slots slot.Range `json:"slots"`
}

// A Shard is the keys that a step is about.
type Shard interface {
	Slots() slot.Range
	// Misplaced returns a key whose slot these rules would change.
	Misplaced(*Rules) (db int, key string, found bool)
	DropMisplaced(*Rules)
}

// ErrChanging refuses what must wait for a proposal's outcome.
var ErrChanging = errors.New("TRYAGAIN the rules of placement are being changed, and this shard waits for the outcome")

// After returns the state after a step.
func (s State) After(step Step, shard Shard) (State, error) {
	alone, first := shard.Slots() == slot.All, shard.Slots().First == 0
	switch later := step.Rules.Version() > s.Rules.Version(); step.Verb {
	case Keep:
		if alone && step.Need.DBs != 0 {
			s.Rules = s.Rules.Keep(step.Need)
		}
	case Propose:
		return s.propose(step, shard)
	case Agree:
		return s.agree(step.Rules, shard)
	case Commit:
		if first && s.Proposed != nil && s.Proposed.Same(step.Rules) {
			s = s.With(s.Proposed)
		}
	case Abort:
		if first && later {
			s = s.abort(step.Rules)
		}
	case Adopt:
		if outranks := later || !first && step.Rules.Version() == s.Rules.Version(); !outranks || step.Interruptions != s.Interruptions {
			break
		} else if adopted, err := s.adopt(step.Rules, shard); err == nil {
			return adopted, nil
		}
		// Its keys are in the way. One version for two sets of rules shows that to the operator.
		s = s.With(s.Rules.At(step.Rules.Version()))
	case Interrupt:
		if !later {
			return s.interrupt(first), nil
		}
		s, err := s.adopt(step.Rules, shard)
		return s.interrupt(first), err
	case Yield:
		if later {
			shard.DropMisplaced(step.Rules)
		} else if err := s.checkKeys(step.Rules, shard); err != nil {
			return s, err
		}
		s = s.With(step.Rules).interrupt(first)
	default:
		return s, fmt.Errorf("ERR there is no step %.20q", step.Verb)
	}
	return s, nil
}

// Same reports whether two sets of rules have one version, and place keys alike.
func (r *Rules) Same(other *Rules) bool {
	return r.Version() == other.Version() && r.Stamp() == other.Stamp()
}

func (s State) propose(step Step, shard Shard) (State, error) {
	edit, err := ParseEdit(step.Edit)
	if err != nil {
		return s, fmt.Errorf("ERR %w", err)
	}
	rules, err := s.Rules.Edited(edit)
	switch {
	case err != nil:
		return s, fmt.Errorf("ERR %w", err)
	case shard.Slots() == slot.All:
		s.Rules = rules
		return s, nil
	case s.Proposed != nil: // even to the same rules, as one node leads each proposal
		return s, ErrChanging
	}
	return s.agree(rules.At(step.Version), shard)
}

func (s State) agree(rules *Rules, shard Shard) (State, error) {
	if rules.Version() <= s.Rules.Version() || s.Proposed != nil && !s.Proposed.Same(rules) {
		return s, ErrChanging
	} else if err := s.checkKeys(rules, shard); err != nil {
		return s, err
	}
	s.Proposed = rules
	return s, nil
}

// abort also ends a proposal that this shard has never heard of, as after a recovery.
func (s State) abort(proposed *Rules) State {
	return s.With(s.Rules.At(max(proposed.Version(), s.Proposed.Version()) + 1))
}

func (s State) adopt(rules *Rules, shard Shard) (State, error) {
	if s.Proposed == nil || rules.Stamp() != s.Proposed.Stamp() {
		if err := s.checkKeys(rules, shard); err != nil {
			return s, err
		}
	}
	return s.With(rules), nil
}

func (s State) interrupt(first bool) State {
	switch {
	case s.Proposed == nil:
	case first:
		return s.abort(nil)
	default:
		s.Interruptions++
	}
	return s
}

func (s State) checkKeys(rules *Rules, shard Shard) error {
	if db, key, found := shard.Misplaced(rules); found {
		return fmt.Errorf("BUSYKEY that would move the key %.200q in database %d to another slot", key, db)
	}
	return nil
}
