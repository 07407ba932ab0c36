// Package glob matches Redis's patterns: *, ?, [a-z], [^abc] and backslash
// escapes, over bytes.
package glob

import (
	"errors"
	"math"
)

// A pattern gets this many steps to begin with, and more for each byte that it
// is matched against. Patterns that people write take a few steps per byte.
const (
	initialSteps = 4 << 20
	stepsPerByte = 64
)

// ErrTooCostly reports a pattern that ran out of steps.
var ErrTooCostly = errors.New("ERR pattern is too costly to match")

// A Pattern matches many strings within one budget of work.
type Pattern struct {
	text       []byte
	steps      int // that it may still take
	used, most int // steps in all
}

// New returns a Pattern with a full budget.
func New(text []byte) *Pattern { return NewWithin(text, math.MaxInt) }

// NewWithin is like New, but the Pattern takes about most steps in all, however
// much it is matched against.
func NewWithin(text []byte, most int) *Pattern {
	return &Pattern{text: text, steps: initialSteps, most: most}
}

// Used returns the steps that a Pattern has taken.
func (p *Pattern) Used() int {
	if p == nil {
		return 0
	}
	return p.used
}

// Err returns ErrTooCostly once results can no longer be trusted.
func (p *Pattern) Err() error {
	if p != nil && p.steps < 0 {
		return ErrTooCostly
	}
	return nil
}

// Match reports whether the pattern matches all of s. A nil Pattern matches anything.
func (p *Pattern) Match(s []byte) bool {
	switch {
	case p == nil || string(p.text) == "*":
		return true
	case p.steps < 0:
		return false
	case len(s) == 0:
		return len(p.text) == 0 // as in Redis, where "**" does not match nothing
	}
	granted := min(p.steps+stepsPerByte*len(s), p.most-p.used)
	p.steps = granted
	matched := p.match(s)
	p.used += granted - p.steps
	return matched
}

func (p *Pattern) match(s []byte) bool {
	// On a mismatch, only the latest star need take another byte.
	pattern, starred := p.text, false
	var afterStar, starEnd []byte
	for p.steps--; p.steps >= 0; p.steps-- {
		if len(pattern) > 0 && pattern[0] == '*' {
			pattern = pattern[1:]
			afterStar, starEnd, starred = pattern, s, true
			continue
		}
		if len(s) == 0 {
			return len(pattern) == 0
		}
		if len(pattern) > 0 {
			rest, ok := matchByte(pattern, s[0])
			p.steps -= len(pattern) - len(rest) - 1
			if ok {
				pattern, s = rest, s[1:]
				continue
			}
		}
		if !starred {
			return false
		}
		starEnd = starEnd[1:]
		pattern, s = afterStar, starEnd
	}
	return false
}

// matchByte tests c against the first element of pattern.
func matchByte(pattern []byte, c byte) (rest []byte, ok bool) {
	switch {
	case pattern[0] == '?':
		return pattern[1:], true
	case pattern[0] == '[':
		return matchClass(pattern[1:], c)
	case pattern[0] == '\\' && len(pattern) > 1:
		pattern = pattern[1:]
	}
	return pattern[1:], pattern[0] == c
}

// matchClass tests c against a class, which ends at ] or with the pattern.
func matchClass(class []byte, c byte) (rest []byte, ok bool) {
	negated := len(class) > 0 && class[0] == '^'
	if negated {
		class = class[1:]
	}
	for len(class) > 0 {
		switch {
		case class[0] == '\\' && len(class) > 1:
			ok, class = ok || class[1] == c, class[2:]
		case class[0] == ']':
			return class[1:], ok != negated
		case len(class) > 2 && class[1] == '-':
			ok, class = ok || min(class[0], class[2]) <= c && c <= max(class[0], class[2]), class[3:]
		default:
			ok, class = ok || class[0] == c, class[1:]
		}
	}
	return nil, ok != negated
}
