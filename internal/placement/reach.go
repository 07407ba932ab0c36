package placement

import (
	"errors"
	"fmt"

	"github.com/zraft/zraft/internal/command"
)

// A Reach is where the keys of a command, a transaction or a script lie. The node that routes it and
// the state machine that runs it both work that out here, so they agree on what shards refuse.
type Reach struct {
	Slot    int   // of its first key, or -1
	Crosses bool  // it has keys in another slot too, or may have
	DBs     DBSet // that it uses

	rules *Rules
	// These are its first key, and the first in another slot or database. They are nil where a
	// command names none.
	first, other []byte
}

// Reach returns that of no command.
func (r *Rules) Reach() Reach { return Reach{Slot: -1, rules: r} }

// AddKey adds one key.
func (r *Reach) AddKey(db int, key []byte) {
	if r.Crosses {
		r.DBs = r.DBs.With(db)
	} else {
		r.add(db, r.rules.Slot(db, key), key)
	}
}

// add adds a slot of a database, or with -1, all slots.
func (r *Reach) add(db, slot int, key []byte) {
	dbs := r.DBs.With(db)
	if r.Slot < 0 && !r.Crosses {
		r.Slot, r.first = slot, key
	} else if r.other == nil && (slot != r.Slot || dbs != r.DBs) {
		r.other = key
	}
	r.DBs, r.Crosses = dbs, r.Crosses || slot < 0 || slot != r.Slot
}

// AddCommand adds all that can be told from a command's arguments. It passes over those that are
// malformed, since the command will then touch nothing.
func (r *Reach) AddCommand(cmd *command.Spec, db int, args [][]byte) {
	switch {
	case cmd.Keys == command.OneKey:
		r.AddKey(db, args[1])
	case cmd.Name == "copy":
		r.AddKey(db, args[1])
		r.AddKey(destination(db, args[3:]), args[2])
	case cmd.Name == "flushall":
		for db := range allDBs.All() {
			r.add(db, r.rules.Whole(db), nil)
		}
	case cmd.Global():
		r.add(db, r.rules.Whole(db), nil)
	case cmd.Keys != command.Keys{}:
		if keys, ok := cmd.Keys.Of(args); ok && cmd.Has(command.Scripted) {
			r.AddScript(db, keys)
		} else if ok {
			r.addKeys(db, keys)
		}
	}
}

// AddScript adds a script with these KEYS. One that has none runs in the slot of its database, if that has one.
func (r *Reach) AddScript(db int, keys [][]byte) {
	if rule := r.rules.Of(db); rule != nil && len(keys) == 0 {
		r.add(db, rule.Slot, nil)
	}
	r.addKeys(db, keys)
	r.DBs = r.DBs.With(db)
}

func (r *Reach) addKeys(db int, keys [][]byte) {
	for _, key := range keys {
		r.AddKey(db, key)
	}
}

// destination returns the database that the options of a COPY name.
func destination(db int, options [][]byte) int {
	for ; len(options) > 1; options = options[1:] {
		if other, err := command.Database(options[1]); err == nil && command.Is(options[0], "db") {
			db = other
		}
	}
	return db
}

// Scatters reports whether several shards run a command in parts, if it crosses slots and stands alone.
func Scatters(cmd *command.Spec) bool {
	switch cmd.Name {
	case "del", "unlink", "exists", "touch", "mget":
		return true
	}
	return cmd.Global()
}

// MayRefuse reports whether several shards would refuse a command with some arguments, if it stands alone.
func (r *Rules) MayRefuse(cmd *command.Spec, db int) bool {
	return cmd.Name == "copy" || r.Whole(db) < 0 && !Scatters(cmd)
}

// NeedsRule reports whether a cluster of one shard must change its rules for the sake of what has
// this reach. Keys of several databases need that even if they have one slot today, since a later rule
// for one of those databases would part them.
func (r *Reach) NeedsRule() bool { return r.Crosses || r.DBs.several() && !r.rules.meet(r.DBs) }

// Describe follows the name of a command with the keys that show its reach, in printable ASCII.
func (r *Reach) Describe(text string) string {
	for _, key := range [...][]byte{r.first, r.other} {
		if key != nil {
			text += fmt.Sprintf(" %+q", key[:min(len(key), 48)])
		}
	}
	return text
}

// Refusal returns the reply of several shards to what crosses slots.
func (r *Reach) Refusal() error { return errors.New(command.ErrCrossSlot.Error() + r.Remedy()) }

// Remedy says how to get keys into one slot.
func (r *Reach) Remedy() string {
	if db := r.DBs.First(); r.DBs.several() {
		return fmt.Sprintf("; to keep their databases on one shard, run: zraft together --db %d --with %d", (r.DBs &^ (1 << db)).First(), db)
	}
	return fmt.Sprintf("; give them one hash tag, or keep the whole database on one shard: zraft together --db %d", r.DBs.First())
}
