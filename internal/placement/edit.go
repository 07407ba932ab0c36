package placement

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/zraft/zraft/internal/command"
)

// An Edit is what an operator asks for one database.
type Edit struct {
	DB     int
	Off    bool // its keys are to spread
	Except []string
	With   *int // a database whose slot it is to share
}

// ParseEdit reads the arguments of ZRAFT TOGETHER.
func ParseEdit(words []string) (e Edit, err error) {
	if len(words) == 0 {
		return e, errEditSyntax
	} else if e.DB, err = parseDB(words[0]); err != nil {
		return e, err
	}
	for words = words[1:]; len(words) > 0; words = words[1:] {
		switch option := strings.ToLower(words[0]); {
		case option == "off" && !e.Off:
			e.Off = true
		case option == "except" && len(words) > 1:
			e.Except, words = append(e.Except, words[1]), words[1:]
		case option == "with" && len(words) > 1 && e.With == nil:
			other, err := parseDB(words[1])
			if err != nil {
				return e, err
			}
			e.With, words = &other, words[1:]
		default:
			return e, errEditSyntax
		}
	}
	return e, e.Check()
}

var errEditSyntax = errors.New(`a rule is a database's number, and then either "off", or any of "except PREFIX" and "with DATABASE"`)

func parseDB(word string) (int, error) {
	db, err := strconv.Atoi(word)
	if err != nil || db < 0 || db >= command.Databases {
		return 0, fmt.Errorf("%.20q is not a database, which is a number from 0 to %d", word, command.Databases-1)
	}
	return db, nil
}

// UnmarshalText reads a flag such as "0 except board:".
func (e *Edit) UnmarshalText(text []byte) (err error) {
	*e, err = ParseEdit(strings.Fields(string(text)))
	return err
}

// Words returns what ParseEdit reads.
func (e Edit) Words() []string {
	words := []string{strconv.Itoa(e.DB)}
	if e.Off {
		words = append(words, "off")
	}
	for _, prefix := range e.Except {
		words = append(words, "except", prefix)
	}
	if e.With != nil {
		words = append(words, "with", strconv.Itoa(*e.With))
	}
	return words
}

// Check says why no rules could take the edit.
func (e Edit) Check() error {
	switch {
	case e.Off && (e.With != nil || len(e.Except) > 0):
		return errors.New("a database that spreads has no exceptions, and shares no slot")
	case e.With != nil && (*e.With == e.DB || *e.With < 0 || *e.With >= command.Databases):
		return errors.New("a database can share the slot only of another database")
	case slices.ContainsFunc(e.Except, func(prefix string) bool { return strings.HasSuffix(prefix, "*") }):
		return errors.New("an exception is a plain prefix, and no pattern; leave the * out")
	}
	return (&Rule{DB: e.DB, Except: e.Except}).check()
}

// Edited returns the rules after an edit. A database that is together already keeps its slot, unless
// it is told to share another's.
func (r *Rules) Edited(e Edit) (*Rules, error) {
	if err := e.Check(); err != nil {
		return nil, err
	}
	byDB, rule := r.table(), &Rule{DB: e.DB, Slot: homeSlot(e.DB), Except: sorted(e.Except)}
	switch old := byDB[e.DB]; {
	case e.Off:
		rule = nil
	case e.With != nil && byDB[*e.With] == nil:
		return nil, fmt.Errorf("database %d is not together, so it has no slot to share", *e.With)
	case e.With != nil:
		rule.Slot = byDB[*e.With].Slot
	case old != nil:
		rule.Slot = old.Slot
	}
	if rule.placesLike(byDB[e.DB]) {
		return r, nil
	}
	byDB[e.DB] = rule
	return newRules(r.Version(), byDB), nil
}

// Overrules reports whether the cluster has dropped just these exceptions, for a command that needed it.
func (r *Rules) Overrules(e Edit) bool {
	rule := r.Of(e.DB)
	return rule != nil && len(e.Except) > 0 && slices.Equal(rule.Overruled, sorted(e.Except))
}

// A Need is that some databases have all their keys in one slot.
type Need struct {
	DBs   DBSet  `json:"dbs"`
	Cause string `json:"cause"` // see Describe
}

// Keep returns rules that meet a need, and under which whatever ran before still runs. So databases
// that shared a slot go on sharing one. And they lose all their exceptions, because a hash tag may
// have joined keys under two of them.
func (r *Rules) Keep(n Need) *Rules {
	if r.meet(n.DBs) {
		return r
	}
	byDB, dbs := r.table(), n.DBs
	for db := range n.DBs.All() {
		for other := range r.All() {
			if byDB[db] != nil && other.Slot == byDB[db].Slot {
				dbs = dbs.With(other.DB)
			}
		}
	}
	home := homeSlot(dbs.First())
	if old := byDB[dbs.First()]; old != nil {
		home = old.Slot
	}
	for db := range dbs.All() {
		rule, old := &Rule{DB: db, Slot: home, Cause: n.Cause[:min(len(n.Cause), maxCauseBytes)]}, byDB[db]
		if old != nil {
			rule.Overruled = old.Overruled
		}
		if old != nil && len(old.Except) > 0 {
			rule.Overruled = old.Except
		}
		if !rule.placesLike(old) {
			byDB[db] = rule
		}
	}
	return newRules(r.Version(), byDB)
}

// meet reports whether all keys of these databases have one slot.
func (r *Rules) meet(dbs DBSet) bool {
	home := r.Whole(dbs.First())
	for db := range dbs.All() {
		if home < 0 || r.Whole(db) != home {
			return false
		}
	}
	return true
}
