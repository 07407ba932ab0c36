package operate

import (
	"fmt"
	"io"

	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/glob"
	"github.com/zraft/zraft/internal/placement"
	"github.com/zraft/zraft/internal/slot"
)

// A selection is the keys that a restore is to bring back. They are picked here, so the
// nodes need no room for the rest of the backup.
type selection struct {
	patterns []string
	db       *int // or nil for all
	rules    *placement.Rules
}

// A picking is one pass of a selection over a backup.
type picking struct {
	selection
	slots    fsm.Slots
	matchers []*glob.Pattern

	keys    uint64
	matched []bool // for each pattern
	literal string // a pattern that does not match the key of just that name
}

func (s selection) within(slots fsm.Slots) *picking {
	p := &picking{selection: s, slots: slots, matched: make([]bool, len(s.patterns))}
	for _, pattern := range s.patterns {
		p.matchers = append(p.matchers, glob.New([]byte(pattern)))
	}
	return p
}

// copy writes a backup of only those keys.
func (p *picking) copy(dst io.Writer, src io.Reader) error { return fsm.SelectKeys(dst, src, p.wants) }

func (p *picking) wants(db int, key []byte) (wanted bool) {
	if p.db != nil && db != *p.db || !p.slots.Has(p.rules.Slot(db, key)) {
		return false
	}
	for i, m := range p.matchers {
		if m.Match(key) {
			wanted, p.matched[i] = true, true
		} else if string(key) == p.patterns[i] {
			p.literal = p.patterns[i]
		}
	}
	if wanted {
		p.keys++
	}
	return wanted
}

// check says, after a pass, why the patterns cannot be what was meant.
func (p *picking) check() error {
	if p.literal != "" {
		return fmt.Errorf(`the backup has a key named %q, which that pattern does not match; put a backslash before each [, *, ? and \ that is part of a name`, p.literal)
	}
	where := ""
	if p.db != nil {
		where = fmt.Sprint(" in database ", *p.db)
	}
	if p.slots != slot.All {
		where += fmt.Sprint(" in the slots ", p.slots)
	}
	for i, m := range p.matchers {
		if m.Err() != nil {
			return fmt.Errorf("the pattern %.80q is too costly to match", p.patterns[i])
		} else if !p.matched[i] {
			return fmt.Errorf("no key of the backup%s matches %q", where, p.patterns[i])
		}
	}
	return nil
}
