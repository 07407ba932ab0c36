package events

import (
	"reflect"
	"testing"

	"github.com/zraft/zraft/fsm"
)

func TestAFollowerMissesNothingUnawares(t *testing.T) {
	const entries = 40
	var log Log
	for index := range uint64(entries) {
		log.Append(Event{index + 1, []fsm.Key{{DB: 3, Name: "k"}}, []fsm.Message{{Channel: []byte("c"), Payload: make([]byte, maxPageBytes/3)}}})
	}
	for _, from := range []uint64{0, 30} {
		heard, lost := 0, false
		f := NewFollower(t.Context(), Config{
			Since: from, Filled: func([]fsm.Key) {},
			Published: func(_ uint64, messages []fsm.Message) { heard, lost = heard+len(messages), lost || messages == nil },
		})
		for f.cursor < entries {
			sent := log.page(f.cursor, entries, true)
			got, err := decodePage(sent.encode())
			if err != nil || !reflect.DeepEqual(got, sent) {
				t.Fatalf("a page does not read back: %v", err)
			}
			for range 2 { // as when two have asked at once
				f.deliver("", got)
			}
		}
		if want := entries - max(from, log.lostMessages); uint64(heard) != want || lost != (from == 0) {
			t.Errorf("from %d, it heard %d of %d, and was told of a loss: %v", from, heard, want, lost)
		}
	}
}
