package board

import (
	"bytes"
	"testing"
)

// A member whose bytes are changed behind the board's back could not be found by its hash.
func TestALongMemberOfAGroupIsFoundWithoutBeingRead(t *testing.T) {
	b, group := newBoard(defaultRules, 1), []byte("g")
	for i, member := range [][]byte{[]byte("first"), bytes.Repeat([]byte("x"), 1<<20), []byte("last")} {
		if _, err := b.submit(submission{member: member, score: 7, groups: [][]byte{group}, meta: []byte{byte(i)}}, 1); err != nil {
			t.Fatal(err)
		}
	}
	s := b.standings(1).within(group)
	s.entries.At(1).Member[0]++
	if e := s.at(1); s.score(e) != 7 || !bytes.Equal(e.details().meta, []byte{1}) {
		t.Errorf("got a score of %v", s.score(e))
	}
}
