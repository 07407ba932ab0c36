package glob

import (
	"errors"
	"strings"
	"testing"
)

func TestMatch(t *testing.T) {
	for _, tt := range []struct{ pattern, yes, no string }{
		{"lb:*", "lb:", "lb"},
		{"*a*b", "xaxxbab", "xaxxba"},
		{"h?llo", "hello", "hllo"},
		{"[a-c]x", "bx", "dx"},
		{"[c-a]x", "bx", "-x"},
		{"[^ab]", "c", "a"},
		{`[\]]`, "]", `\`},
		{"[ab", "b", "[ab"},
		{`\*`, "*", "x"},
		{`a\`, `a\`, "a"},
		{"**", "x", ""},
	} {
		p := New([]byte(tt.pattern))
		if !p.Match([]byte(tt.yes)) || p.Match([]byte(tt.no)) || p.Err() != nil {
			t.Errorf("%q should match %q and not %q", tt.pattern, tt.yes, tt.no)
		}
	}
}

func TestWorkIsBounded(t *testing.T) {
	text := []byte(strings.Repeat("a", 100_000))
	if p := New([]byte(strings.Repeat("a*", 1000) + "b")); p.Match(text) || p.Err() != nil {
		t.Errorf("many stars should fail to match, cheaply: %v", p.Err())
	}
	if p := New([]byte("*" + strings.Repeat("a", 50_000) + "b")); p.Match(text) || !errors.Is(p.Err(), ErrTooCostly) {
		t.Errorf("a quadratic pattern should be refused: %v", p.Err())
	}
}
