package fsm

import (
	"cmp"
	"encoding/json"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/zraft/zraft/fsm/internal/handler"
	"github.com/zraft/zraft/fsm/internal/keyspace"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/placement"
	"github.com/zraft/zraft/internal/resp"
)

// This is the state's part in package placement. While it has all slots, it keeps a database together
// as soon as a command there needs that. Once it has only some, it runs only what was routed by its rules.

func init() {
	for _, e := range []tableEntry{
		{handler.Command{Spec: command.Spec{Name: placement.StepCommand, Flags: command.Write | command.Admin}}, placementStep},
		{handler.Command{Spec: command.Spec{Name: placement.AskCommand, Flags: command.Read | command.Admin}}, answerPlacement},
	} {
		unlisted[e.Name] = &e
	}
}

// Rules returns those that give each key its slot.
func (s *State) Rules() *placement.Rules { return s.rules.Load() }

// Proposal returns the rules that the state has agreed to and waits for, or nil. It leaves out those of
// a restore, which settles them.
func (s *State) Proposal() *placement.Rules {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if s.upload.agreed() {
		return nil
	}
	return s.space.Placement().Proposed
}

// By returns the operation, as one that was routed by these rules. That is of level 3, if there are any.
func (op Op) By(rules *placement.Rules) Op {
	op.stamp = rules.Stamp()
	return op
}

// sentBack, like moved, is no RESP.
var sentBack = resp.Raw([]byte("R"))

// SentBack reports whether an operation was not run, as it was routed by other rules than the shard's,
// or those of its database are being changed.
func SentBack(reply resp.Reply) bool { return reply.Kind() == sentBack.Kind() }

// place comes before a command or a transaction, and reports whether it may run.
func (c *call) place(cmd *tableEntry, op *Op) bool {
	if !c.Sharded() {
		if cmd.Keys != command.OneKey && (cmd == &beginCommand || c.Placement().Rules.MayRefuse(&cmd.Spec, op.DB)) {
			reach := c.reach(cmd, op)
			c.notice(&reach, cmd.Name, c.Writable(), c.answers())
		}
		return true
	}
	state := c.Placement()
	if cmd.Has(command.Admin) || state.Proposed == nil && c.held == 0 && state.Accepts(op.stamp) {
		return true
	}
	// What follows in the same databases goes back too, or it would overtake this.
	dbs := c.reach(cmd, op).DBs.With(op.DB)
	if !state.Accepts(op.stamp) || dbs&(state.Changing()|c.held) != 0 {
		c.held |= dbs
		return false
	}
	return true
}

// reach returns that of an operation, with any that it guards.
func (c *call) reach(cmd *tableEntry, op *Op) placement.Reach {
	reach := c.Placement().Rules.Reach()
	op.AddTo(&reach, &cmd.Spec)
	var queued Op
	for n, d := guarded(cmd, op), c.rest; n > 0 && d.More(); n-- {
		if cmd, err := queued.decode(&d, c.level); err == nil { // or else running it will report that
			queued.AddTo(&reach, &cmd.Spec)
		}
	}
	return reach
}

// AddTo adds the keys of the operation, whose command is cmd, or those that it watches.
func (op Op) AddTo(reach *placement.Reach, cmd *command.Spec) {
	if cmd != &beginCommand.Spec {
		reach.AddCommand(cmd, op.DB, op.Args)
	} else if len(op.Args) == 3 {
		for db, key := range keyspace.Watched(op.Args[2]) {
			reach.AddKey(db, key)
		}
	}
}

// answers reports whether this is the one replica whose reply the client gets, as a rule.
func (c *call) answers() bool { return !c.Out.Discard && (c.Tolerance == 0 || !c.Writable()) }

// notice has a state with all slots keep together what a command needs. If only this replica knows
// of that need, it is left for the node to put into the log.
func (c *call) notice(reach *placement.Reach, name string, replicated, answers bool) {
	if !reach.NeedsRule() {
		return
	} else if reach.Crosses && answers {
		c.crossed++
	}
	switch name {
	case beginCommand.Name:
		name = "MULTI"
	case "pin":
		name = "XREAD"
	default:
		name = strings.ToUpper(name)
	}
	need := placement.Need{DBs: reach.DBs, Cause: reach.Describe(name)}
	if state := c.Placement(); replicated && c.level >= placement.Level {
		state.Rules = state.Rules.Keep(need)
		c.Place(state)
	} else if answers || !replicated {
		c.state.needs.add(need)
	}
}

func (c *call) countCrossed() {
	if c.crossed > 0 {
		c.state.crossSlot.Add(c.crossed)
	}
}

// needs are those that one replica has noticed, and that have yet to reach the log.
type needs struct {
	some  atomic.Bool
	mu    sync.Mutex
	byDBs map[placement.DBSet]placement.Need
}

// maxNeeds bounds them. One that is dropped comes again with its command.
const maxNeeds = 64

func (n *needs) add(need placement.Need) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.byDBs == nil {
		n.byDBs = map[placement.DBSet]placement.Need{}
	}
	if len(n.byDBs) < maxNeeds {
		n.byDBs[need.DBs] = need
		n.some.Store(true)
	}
}

// HasNeeds reports whether MeetNeeds has any to pass on.
func (s *State) HasNeeds() bool { return s.needs.some.Load() }

// MeetNeeds passes on what reads have shown to need a rule. Keep must put each into the log, as a
// placement.Step. A need is passed on again, the next time, unless keep reports that it has done so.
func (s *State) MeetNeeds(keep func(placement.Need) bool) {
	n := &s.needs
	n.mu.Lock()
	all := maps.Clone(n.byDBs)
	n.mu.Unlock()
	for _, dbs := range slices.Sorted(maps.Keys(all)) {
		if !keep(all[dbs]) {
			return
		}
		n.mu.Lock()
		delete(n.byDBs, dbs)
		n.some.Store(len(n.byDBs) > 0)
		n.mu.Unlock()
	}
}

// PlacementStep returns the operation for a step. Its reply is a placement.Answer, as JSON.
func PlacementStep(step placement.Step) Op {
	return Op{Args: [][]byte{[]byte(placement.StepCommand), step.Encode()}}
}

func placementStep(c *call) error {
	var step placement.Step
	if len(c.Args) != 1 || json.Unmarshal(c.Args[0], &step) != nil {
		return command.ErrSyntax
	} else if err := c.takeStep(step); err != nil {
		return err
	}
	return answerPlacement(c)
}

func (c *call) takeStep(step placement.Step) error {
	before := c.Placement()
	forRestore := before.Proposed
	if !c.state.upload.agreed() {
		forRestore = nil
	} else if before.Proposed = nil; step.Verb != placement.Interrupt && step.Verb != placement.Yield {
		return errUnsettled
	} else if step.Verb == placement.Interrupt && forRestore != nil && forRestore.Same(step.Rules) {
		return nil // the restore will bring these rules, along with keys that fit them
	}
	var (
		steps   int
		tooMuch error
	)
	after, err := before.After(step, &keyspace.Placer{Access: &c.Access, Work: func(key string) bool {
		steps += 1 + len(key)/handler.BytesPerStep
		tooMuch = c.CheckWork(steps)
		return tooMuch == nil
	}})
	if c.Steps += steps; err != nil || tooMuch != nil {
		return cmp.Or(tooMuch, err)
	} else if forRestore.Version() > after.Rules.Version() {
		after.Proposed = forRestore
	}
	c.Place(after)
	return nil
}

// TakeStep is for a step that has an entry of its own in the log, at level 3.
func (s *State) TakeStep(step placement.Step) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	defer s.measure()
	s.level = max(s.level, placement.Level)
	return s.newCall(s.space.Writing(), placement.Level, Limits{}).takeStep(step)
}

func answerPlacement(c *call) error {
	text, err := json.Marshal(placement.Answer{State: c.Placement(), Slots: c.Slots()})
	c.Out.Bulk(text)
	return err
}
