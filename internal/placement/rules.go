// Package placement decides which slot a key has. That is the slot of its hash, unless a rule keeps
// its database together. All keys of such a database have one slot, but for those under the rule's
// excepted prefixes.
//
// The rules are part of each shard's state. A cluster of one shard can change them at will, and does
// so by itself when it runs a command that several shards would refuse (Rules.Keep). No protocol moves
// keys, so several shards can only change them together, and only if no key changes its slot (change.go).
package placement

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"hash/fnv"
	"iter"
	"math/bits"
	"slices"
	"unicode/utf8"

	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/slot"
	"github.com/zraft/zraft/internal/wire"
)

// Level is the first that has rules.
const Level = 3

// These bound what one key costs to place, and the size of the rules.
const (
	MaxPrefixes    = 16
	MaxPrefixBytes = 128
	maxCauseBytes  = 512
)

// A Rule keeps one database together.
type Rule struct {
	DB     int      `json:"db"`
	Slot   int      `json:"slot"`
	Except []string `json:"except,omitempty"` // sorted; keys that begin with one have the slot of their hash

	// These are set if the cluster made the rule by itself.
	Cause     string   `json:"cause,omitempty"`     // the command that needed it
	Overruled []string `json:"overruled,omitempty"` // the exceptions that had to go for that
}

// Excepts reports whether the key has the slot of its hash.
func (r *Rule) Excepts(key []byte) bool {
	for _, prefix := range r.Except {
		if len(key) >= len(prefix) && string(key[:len(prefix)]) == prefix {
			return true
		}
	}
	return false
}

func (r *Rule) placesLike(other *Rule) bool {
	return r == other || r != nil && other != nil && r.Slot == other.Slot && slices.Equal(r.Except, other.Except)
}

func (r *Rule) check() error {
	switch {
	case r.DB < 0 || r.DB >= command.Databases:
		return fmt.Errorf("a database is a number from 0 to %d", command.Databases-1)
	case !slot.All.Has(r.Slot) || len(r.Cause) > maxCauseBytes:
		return errors.New("a rule is malformed")
	case max(len(r.Except), len(r.Overruled)) > MaxPrefixes:
		return fmt.Errorf("a database can have at most %d excepted prefixes", MaxPrefixes)
	}
	for _, prefix := range slices.Concat(r.Except, r.Overruled) {
		if prefix == "" || len(prefix) > MaxPrefixBytes || !utf8.ValidString(prefix) {
			return fmt.Errorf("an excepted prefix must be text of 1 to %d bytes", MaxPrefixBytes)
		}
	}
	return nil
}

// homeSlot returns the slot that a database gets by default. Databases with low numbers are the
// farthest apart, so the first splits part them.
func homeSlot(db int) int {
	const spacing = slot.Count / command.Databases
	return int(bits.Reverse8(uint8(db))>>4)*spacing + spacing/2
}

// Rules are those of all databases. They never change, and a nil pointer has none.
type Rules struct {
	version uint64
	byDB    [command.Databases]*Rule
	stamp   Stamp
}

// A Stamp is equal for rules that give each key the same slot. It is zero if there are none.
type Stamp uint64

func newRules(version uint64, byDB [command.Databases]*Rule) *Rules {
	r := &Rules{version: version, byDB: byDB}
	var data []byte
	for rule := range r.All() {
		data = appendStrings(binary.AppendUvarint(append(data, byte(rule.DB)), uint64(rule.Slot)), rule.Except)
	}
	if h := fnv.New64a(); len(data) > 0 {
		_, _ = h.Write(data) // which cannot fail
		r.stamp = Stamp(h.Sum64() | 1)
	}
	return r
}

func (r *Rules) table() (byDB [command.Databases]*Rule) {
	if r == nil {
		return byDB
	}
	return r.byDB
}

// Version orders the decisions that several shards have taken. Changes on one shard count only
// at its first split, so a node that has missed that cannot outrank the shards that it missed.
func (r *Rules) Version() uint64 {
	if r == nil {
		return 0
	}
	return r.version
}

// At returns the same rules with another version.
func (r *Rules) At(version uint64) *Rules { return newRules(version, r.table()) }

// Stamp identifies how the rules place keys.
func (r *Rules) Stamp() Stamp {
	if r == nil {
		return 0
	}
	return r.stamp
}

// Of returns a database's rule, or nil.
func (r *Rules) Of(db int) *Rule {
	if r == nil {
		return nil
	}
	return r.byDB[db]
}

// All yields the rules in the order of their databases.
func (r *Rules) All() iter.Seq[*Rule] {
	return func(yield func(*Rule) bool) {
		for _, rule := range r.table() {
			if rule != nil && !yield(rule) {
				return
			}
		}
	}
}

// Slot returns a key's.
func (r *Rules) Slot(db int, key []byte) int {
	if rule := r.Of(db); rule != nil && !rule.Excepts(key) {
		return rule.Slot
	}
	return slot.Of(key)
}

// Whole returns the slot of a database that has all its keys in one, or -1.
func (r *Rules) Whole(db int) int {
	if rule := r.Of(db); rule != nil && len(rule.Except) == 0 {
		return rule.Slot
	}
	return -1
}

// Diff returns the databases whose keys the other rules may place otherwise.
func (r *Rules) Diff(other *Rules) (dbs DBSet) {
	for db := range command.Databases {
		if !r.Of(db).placesLike(other.Of(db)) {
			dbs = dbs.With(db)
		}
	}
	return dbs
}

// Under returns the rules of a backup, and these for the databases that it has none for.
func (r *Rules) Under(backup *Rules) *Rules {
	byDB := r.table()
	for rule := range backup.All() {
		byDB[rule.DB] = rule
	}
	return newRules(r.Version(), byDB)
}

// Append appends the form in which a snapshot holds them.
func (r *Rules) Append(dst []byte) []byte {
	rules := slices.Collect(r.All())
	dst = binary.AppendUvarint(binary.AppendUvarint(dst, r.Version()), uint64(len(rules)))
	for _, rule := range rules {
		dst = appendStrings(binary.AppendUvarint(append(dst, byte(rule.DB)), uint64(rule.Slot)), rule.Except)
		dst = appendStrings(wire.AppendBytes(dst, []byte(rule.Cause)), rule.Overruled)
	}
	return dst
}

func appendStrings(dst []byte, list []string) []byte {
	dst = binary.AppendUvarint(dst, uint64(len(list)))
	for _, s := range list {
		dst = wire.AppendBytes(dst, []byte(s))
	}
	return dst
}

func decodeRules(d *wire.Decoder) (*Rules, error) {
	strings := func() (list []string) {
		for range d.Count() {
			list = append(list, string(d.Bytes()))
		}
		return list
	}
	l := listing{Version: d.Uvarint()}
	for range d.Count() {
		l.Together = append(l.Together, Rule{int(d.Byte()), int(d.Uvarint()), strings(), string(d.Bytes()), strings()})
	}
	if d.Err() != nil {
		return nil, d.Err()
	}
	return l.rules()
}

// A listing is the rules as JSON has them.
type listing struct {
	Version  uint64 `json:"version"`
	Together []Rule `json:"together"`
}

func (l listing) rules() (*Rules, error) {
	var byDB [command.Databases]*Rule
	for _, rule := range l.Together {
		if err := rule.check(); err != nil {
			return nil, err
		} else if byDB[rule.DB] != nil {
			return nil, fmt.Errorf("database %d has two rules", rule.DB)
		}
		rule.Except, byDB[rule.DB] = sorted(rule.Except), &rule
	}
	return newRules(l.Version, byDB), nil
}

func sorted(prefixes []string) []string {
	return slices.Compact(slices.Sorted(slices.Values(prefixes)))
}

// MarshalJSON implements json.Marshaler.
func (r *Rules) MarshalJSON() ([]byte, error) {
	l := listing{r.Version(), []Rule{}}
	for rule := range r.All() {
		l.Together = append(l.Together, *rule)
	}
	return json.Marshal(l)
}

// UnmarshalJSON implements json.Unmarshaler.
func (r *Rules) UnmarshalJSON(data []byte) error {
	var l listing
	if err := json.Unmarshal(data, &l); err != nil {
		return err
	}
	rules, err := l.rules()
	if err == nil {
		*r = *rules
	}
	return err
}

// A DBSet is some databases.
type DBSet uint16

const allDBs = DBSet(1<<command.Databases - 1)

// With adds one.
func (s DBSet) With(db int) DBSet { return s | 1<<db }

// All yields them in order.
func (s DBSet) All() iter.Seq[int] {
	return func(yield func(int) bool) {
		for ; s != 0 && yield(s.First()); s &= s - 1 {
		}
	}
}

// First returns the lowest, or zero if there is none.
func (s DBSet) First() int { return bits.TrailingZeros16(uint16(s)) % command.Databases }

func (s DBSet) several() bool { return s&(s-1) != 0 }
