package entry

import (
	"encoding/hex"
	"errors"
	"reflect"
	"testing"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/shardmap"
	"github.com/zraft/zraft/fsm"
)

func TestReleasedFormatsStayAsTheyAre(t *testing.T) {
	first := Entry{Level: 1, Kind: Batch, Time: 3, Origin: 4, Sequence: 5, Floor: 300, Payload: []byte{0xee}}
	second := first
	second.Level, second.Limits, second.Share, second.History, second.Remote = 2, fsm.Limits{Memory: 6, Work: 7, Script: 8}, 9, History{10, 11}, true
	const common = "02" + "0000000000000003" + "0000000000000004" + "05" + "ac02"
	for want, e := range map[string]Entry{"01" + common + "ee": first, "02" + common + "060708090a0b01" + "ee": second} {
		data := e.Encode()
		if got := hex.EncodeToString(data[:len(data)-4]); got != want {
			t.Errorf("level %d is written as %s, want %s", e.Level, got, want)
		}
		if again, err := Decode(data); err != nil || !reflect.DeepEqual(again, e) {
			t.Errorf("%+v reads back as %+v, %v", e, again, err)
		}
	}
}

func TestOnlyABatchThatEveryReplicaCanRunIsTakenFromAnotherNode(t *testing.T) {
	op := func(name string) []byte { return fsm.Op{Args: [][]byte{[]byte(name), []byte("k")}}.Append(nil) }
	if _, err := DecodeProposal(Entry{Level: 1, Kind: Batch, Payload: op("INCR")}.Encode()); err != nil {
		t.Error(err)
	}
	for name, e := range map[string]Entry{
		"another kind":               {Level: 1, Kind: Tick},
		"an unknown command":         {Level: 1, Kind: Batch, Payload: op("ZFUTURE")},
		"a command of a later level": {Level: 1, Kind: Batch, Payload: op("LPOP")},
		"an unknown level":           {Level: fsm.MaxLevel + 1, Kind: Batch},
	} {
		if _, err := DecodeProposal(e.Encode()); !errors.Is(err, peer.ErrRefused) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestOnlyTheFirstRecordWithASplitDecidesIt(t *testing.T) {
	decides := shardmap.Record{Split: &shardmap.Split{Cluster: "new"}}
	for i, record := range []shardmap.Record{decides, decides.Decided(7, 1), {}} {
		l := &raft.Log{Type: raft.LogCommand, Data: Entry{Level: 2, Kind: Record, Payload: record.Encode()}.Encode()}
		if split := SplitIn(l); (split != nil) != (i == 0) {
			t.Errorf("record %d decides %+v", i, split)
		}
	}
}
