package cluster

import (
	"reflect"
	"testing"

	"github.com/zraft/zraft/fsm"
)

func TestAReaderOfTheGazetteMissesNothingUnawares(t *testing.T) {
	const entries = 40
	var g gazette
	for index := range uint64(entries) {
		g.post(item{index + 1, []fsm.Key{{DB: 3, Name: "k"}}, []fsm.Message{{Channel: []byte("c"), Payload: make([]byte, editionBytes/3)}}})
	}
	for _, from := range []uint64{0, 30} {
		heard, lost, f := 0, false, feed{cursor: from}
		published := func(_ uint64, messages []fsm.Message) { heard, lost = heard+len(messages), lost || messages == nil }
		for f.cursor < entries {
			sent := g.since(f.cursor, entries, true)
			got, err := decodeEdition(sent.encode())
			if err != nil || !reflect.DeepEqual(got, sent) {
				t.Fatalf("an edition does not read back: %v", err)
			}
			for range 2 { // as when two have asked at once
				f.deliver("", got, func([]fsm.Key) {}, published)
			}
		}
		if want := entries - max(from, g.lostMessages); uint64(heard) != want || lost != (from == 0) {
			t.Errorf("from %d, it heard %d of %d, and was told of a loss: %v", from, heard, want, lost)
		}
	}
}
