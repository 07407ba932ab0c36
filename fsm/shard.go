package fsm

import (
	"encoding/binary"
	"fmt"
	"iter"

	"github.com/zraft/zraft/fsm/internal/family/stream"
	"github.com/zraft/zraft/fsm/internal/handler"
	"github.com/zraft/zraft/fsm/internal/keyspace"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/fault"
	"github.com/zraft/zraft/internal/placement"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/internal/slot"
)

// A state that owns only some slots runs only operations that are addressed to one of
// them. Whoever sends an operation sees to it that its keys are in that slot.

// Slots are some of the 16,384 that keys fall into: from First to just before End.
type Slots = slot.Range

// Slots returns those that the state owns.
func (s *State) Slots() Slots {
	if owned := s.slots.Load(); owned != nil {
		return *owned
	}
	return slot.All
}

// Slots returns those that the view owns.
func (v *View) Slots() Slots { return v.space.Slots() }

// Own sets the slots that the state has. The keys of any others are hidden at once, and freed over
// the next batches. So until one has run, those slots can be taken back. It is of level 2.
func (s *State) Own(slots Slots) {
	s.mu.Lock()
	s.space.Own(slots)
	s.measure()
	s.mu.Unlock()
	s.announce(nil)
}

// Sweeping reports whether the size of the data still counts keys that were given up.
func (s *State) Sweeping() bool { return s.sweeping.Load() }

// SlotWeight is what a slot counts for beside its bytes, so that little data is divided by slots.
const SlotWeight = 16

// Median returns the slot that begins the upper half of the data. There must be two slots.
func (v *View) Median() int {
	sizes, _ := v.space.SlotSizes()
	return v.median(sizes)
}

func (v *View) median(slotSizes []int) int {
	owned := v.Slots()
	sizes, excess := slotSizes[owned.First:owned.End], 0
	for _, size := range sizes {
		excess += size + SlotWeight
	}
	lower := 0 // slots, each of which goes over for as long as that evens the halves
	for ; lower == 0 || lower < len(sizes)-1 && excess > sizes[lower]+SlotWeight; lower++ {
		excess -= 2 * (sizes[lower] + SlotWeight)
	}
	return owned.First + lower
}

// Halve is like Median. If the rules keep nearly all the data in one slot, it also says so, and what to do.
func (v *View) Halve() (median int, err error) {
	const (
		worthTaking = 20      // the least part of the data that a split should be able to move
		little      = 1 << 20 // bytes, of which the keys under an exception may only have yet to get their share
	)
	sizes, byRules := v.space.SlotSizes()
	total := 0
	for _, size := range sizes {
		total += size
	}
	for rule := range v.space.Placement().Rules.All() {
		if total-byRules[rule.Slot] < total/worthTaking && v.space.Holds(rule.DB) && (len(rule.Except) == 0 || total > little) {
			return v.median(sizes), errIndivisible(rule)
		}
	}
	return v.median(sizes), nil
}

func errIndivisible(rule *placement.Rule) error {
	why := "as an operator has asked"
	if rule.Cause != "" {
		why = "because it has run " + rule.Cause + ", which several shards would refuse"
	}
	return fmt.Errorf("a new shard would get next to nothing: over 95%% of the data is in one slot, where database %d is kept together, %s. "+
		"Let its large keys spread, with: zraft together --db %[1]d --except PREFIX. Or put other data in another database. "+
		"Or, if no program needs this database together, run: zraft together --db %[1]d --off", rule.DB, why)
}

// To returns the operation, addressed to a slot. That is of level 2.
func (op Op) To(slot int) Op {
	op.addressed, op.slot = true, slot
	return op
}

func (c *call) owns(op *Op) bool {
	return !c.Sharded() || op.addressed && c.Slots().Has(op.slot) || fault.Sabotaged("ownership")
}

// moved is no RESP, so no script can pass its own reply off for it.
var moved = resp.Raw([]byte("M"))

// Moved reports whether an operation was not run, as its slot is another shard's or it had none.
func Moved(reply resp.Reply) bool { return reply.Kind() == moved.Kind() }

// Specs is like Ops, with the command of each operation.
func Specs(ops []byte) iter.Seq2[*command.Spec, Op] {
	return func(yield func(*command.Spec, Op) bool) {
		for cmd, op := range each(ops) {
			if !yield(&cmd.Spec, *op) {
				return
			}
		}
	}
}

// Guards returns the watched keys of a Begin, and how many operations follow it.
func (op Op) Guards() (watched [][]byte, n int, ok bool) {
	if len(op.Args) != 3 || string(op.Args[0]) != beginCommand.Name {
		return nil, 0, false
	}
	count, _ := binary.Uvarint(op.Args[1])
	for _, key := range keyspace.Watched(op.Args[2]) {
		watched = append(watched, key)
	}
	return watched, int(count), true
}

// unlisted are reads that nodes ask of other shards, and clients cannot send.
var unlisted = map[string]*tableEntry{
	"end": {Command: handler.Command{Spec: command.Spec{Name: "end", Flags: command.Read | command.Admin}, Run: endOfSlots}},
	"pin": {Command: handler.Command{Spec: command.Spec{Name: "pin", Flags: command.Read, Keys: command.Keys{After: "streams"}}, Run: pin}},
}

// EndOfSlots returns an operation whose reply is the End of the state's Slots.
func EndOfSlots() Op { return Op{Args: [][]byte{[]byte("end")}} }

func endOfSlots(c *handler.Call) error {
	c.Out.Int(c.Slots().End)
	return nil
}

// Pinning returns an operation whose reply is an encoded XREAD, as a bulk string. That asks for
// what comes after the present, wherever op asks for what is new. It can be tried again and again
// without missing an entry.
func Pinning(op Op) Op {
	op.Args = append([][]byte{[]byte("pin")}, op.Args[1:]...)
	return op
}

func pin(c *handler.Call) error {
	args := stream.Pin(&c.Access, append([][]byte{[]byte("xread")}, c.Args...))
	c.Out.Bulk(Op{DB: c.DB, RESP3: c.Out.RESP3, Args: args}.Append(nil))
	return nil
}

// CountCrossSlot counts a command that was refused before it reached any state.
func (s *State) CountCrossSlot() { s.crossSlot.Add(1) }

// CrossSlot returns that count. It includes what this replica has answered and several shards
// would refuse, or a script that they have refused. It is no part of the state.
func (s *State) CrossSlot() uint64 { return s.crossSlot.Load() }
