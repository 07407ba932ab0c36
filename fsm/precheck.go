package fsm

import (
	"bytes"

	"github.com/zraft/zraft/fsm/internal/handler"
	"github.com/zraft/zraft/fsm/internal/keyspace"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/wire"
)

// precheck returns an error if the next n operations together would pass the limits. It
// weighs each against the data as it is now, and adds the cost that extra returns for it.
// It changes nothing that a command can see.
func (c *call) precheck(n uint64, extra func(*tableEntry, *Op) handler.Cost) error {
	var (
		op      Op
		total   handler.Cost
		growing bool
		lastKey []byte
	)
	for d := c.rest; n > 0 && d.More(); n-- {
		cmd, err := op.decode(&d, c.level)
		if err != nil {
			break // and running them will report it
		}
		cost := c.Weigh(&cmd.Command, op.DB, op.Args)
		if steps := c.Weighed(op.Args, cost); !c.Writable() {
			c.Strain += steps
		}
		if cmd.Has(command.Grows) {
			if key := op.Args[cmd.Keys.First]; !bytes.Equal(key, lastKey) && c.Find(key) == nil {
				cost.Bytes += keyspace.PerKey + keyspace.PerMap
			}
			growing, lastKey = true, op.Args[cmd.Keys.First]
		}
		if total = total.Plus(cost); extra != nil {
			total = total.Plus(extra(cmd, &op))
		}
		if c.CheckWork(total.Steps) != nil || !c.Writable() && c.Strained() {
			break
		}
	}
	return c.Affords(total, growing)
}

// Vet returns the reply with which to refuse the operations, as one unit, if they
// might pass these limits. It is for a level whose entries have none. Nothing will
// stop them later, so it takes a key that they write to hold all that they have handled.
func (s *State) Vet(ops []byte, limits Limits) error {
	s.mu.RLock()
	defer s.mu.RUnlock()
	c := s.newCall(s.space.Reading(0), MaxLevel, limits)
	c.rest = wire.NewDecoder(ops)

	handled, written, counted := 0, map[string]bool{}, map[keyspace.Key]bool{}
	return c.precheck(uint64(len(ops)), func(cmd *tableEntry, op *Op) (worst handler.Cost) {
		keys, _ := cmd.Keys.Of(op.Args)
		for _, key := range keys {
			if written[string(key)] && cmd.Has(command.Builds|command.Bulky) {
				worst.Steps += handled / keyspace.PerEntry
			}
		}
		if worst.Steps > 0 && cmd.Has(command.Builds) {
			worst.Bytes = handled
		}
		if !cmd.Has(command.Write) {
			return worst
		}
		for _, arg := range op.Args {
			handled += keyspace.PerEntry + len(arg)
		}
		for i, key := range keys {
			at := keyspace.Key{DB: op.DB, Name: string(key)}
			if o := c.Find(key); o != nil && !counted[at] && len(keys) > 1 {
				handled, counted[at] = handled+c.SizeOf(o), true
			}
			// Commands with counted keys write only to their first.
			written[at.Name] = written[at.Name] || i == 0 || cmd.Keys.Counted == 0
		}
		return worst
	})
}
