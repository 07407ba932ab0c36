package pubsub

import (
	"reflect"
	"testing"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/fsm"
)

// A subscription that begins after the gap has missed nothing.
func TestAFullInboxSaysHowFarItsLossReaches(t *testing.T) {
	in := inbox{limit: 1000}
	in.addListeners(1)
	shard, half := new(cluster.Node), []fsm.Message{{Payload: make([]byte, in.limit/2)}}
	last := cluster.News{From: shard, Index: 9, Messages: []fsm.Message{{Payload: []byte("kept")}}}
	in.post(cluster.News{From: shard, Index: 5, Messages: half})
	in.post(cluster.News{From: shard, Index: 7, Messages: half})
	in.post(last)

	var got []cluster.News
	in.drain(func(news cluster.News) { got = append(got, news) })
	if want := []cluster.News{{From: shard, Index: 7}, last}; !reflect.DeepEqual(got, want) {
		t.Errorf("got %d pieces of news, the first up to index %d", len(got), got[0].Index)
	}
}
