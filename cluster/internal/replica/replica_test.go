package replica

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"log/slog"
	"reflect"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/call"
	"github.com/zraft/zraft/cluster/internal/entry"
	"github.com/zraft/zraft/cluster/internal/events"
	"github.com/zraft/zraft/cluster/internal/shardmap"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/internal/slot"
	"github.com/zraft/zraft/internal/wire"
	"github.com/zraft/zraft/snapshot"
)

func ops(commands ...string) (encoded []byte) {
	for _, command := range commands {
		encoded = fsm.Op{Args: bytes.Fields([]byte(command))}.Append(encoded)
	}
	return encoded
}

func testReplica(t *testing.T, origin uint64) *Replica {
	r := New(t.Context(), Config{
		Log: slog.New(slog.DiscardHandler), Events: new(events.Log),
		LevelReached: func(fsm.Level) {}, RecordChanged: func(shardmap.Record) {}, Published: func(uint64, []fsm.Message) {},
		Contradicted: func(index uint64) { t.Fatalf("entry %d is contradicted", index) }, Fatal: func(err error) { t.Fatal(err) },
	})
	r.own.origin = origin
	return r
}

func increment(index, origin, sequence uint64) *raft.Log {
	return &raft.Log{Index: index, Data: entry.Entry{Level: 1, Kind: entry.Batch, Origin: origin, Sequence: sequence, Payload: ops("INCR n")}.Encode()}
}

func snapshotOf(t *testing.T, m *Replica) io.ReadCloser {
	var file bytes.Buffer
	if err := m.freeze(m.Applied()).encode(snapshot.NewVersionWriter(&file, uint16(m.level))); err != nil {
		t.Fatal(err)
	}
	return io.NopCloser(&file)
}

func TestAResentBatchAppliesOnceAcrossASnapshot(t *testing.T) {
	leader, origin := testReplica(t, 1), testReplica(t, 2)
	swallowed, _ := origin.Expect(1)
	leader.Apply(increment(1, 2, 1))
	if err := origin.Restore(snapshotOf(t, leader)); err != nil {
		t.Fatal(err)
	}
	if replies := <-swallowed; replies != nil {
		t.Errorf("a batch inside a snapshot has replies %v", replies)
	}
	next, _ := origin.Expect(2)
	origin.Apply(increment(2, 2, 1))
	origin.Apply(increment(3, 2, 2))
	if n := (<-next)[0].Int(); n != 2 {
		t.Errorf("two batches count to %d", n)
	}
}

func TestALateSnapshotTakesNothingBack(t *testing.T) {
	m := testReplica(t, 1)
	m.Apply(increment(1, 2, 1))
	late := snapshotOf(t, m)
	m.Apply(increment(2, 2, 2))
	_, want, _ := m.Digest()
	if err := m.Restore(late); err != nil {
		t.Fatal(err)
	}
	if _, got, _ := m.Digest(); got != want {
		t.Error("the state moved back")
	}
}

func TestAnEntryThatIsNotUnderstoodStopsTheNode(t *testing.T) {
	flipped := increment(1, 1, 1).Data
	flipped[len(flipped)-6] ^= 1
	for want, data := range map[string][]byte{
		"has format": wire.Seal([]byte{byte(fsm.MaxLevel + 1), 2}),
		"checksum":   flipped,
		"kind":       entry.Entry{Level: 1, Kind: 99}.Encode(),
		"cannot run": entry.Entry{Level: 1, Kind: entry.Batch, Payload: ops("ZFUTURE k")}.Encode(),
	} {
		var stopped string
		m := testReplica(t, 1)
		m.cfg.Fatal = func(err error) { stopped = err.Error() }
		if m.Apply(&raft.Log{Index: 1, Data: data}); !strings.Contains(stopped, want) {
			t.Errorf("got %q, want a mention of %q", stopped, want)
		}
	}
}

func FuzzEntry(f *testing.F) {
	data := increment(1, 2, 3).Data
	f.Add(data[:len(data)-4])
	f.Add(call.EncodeReplies([]resp.Reply{resp.Error("ERR x")}))
	f.Fuzz(func(t *testing.T, body []byte) {
		data := wire.Seal(bytes.Clone(body))
		e, err := entry.Decode(data)
		if again, _ := entry.Decode(e.Encode()); err == nil && !reflect.DeepEqual(e, again) {
			t.Errorf("%+v reads back as %+v", e, again)
		}
		m := testReplica(t, 1)
		m.cfg.Contradicted = func(uint64) {} // an entry may name any history, and to stop at another one is right
		_ = m.apply(&raft.Log{Index: 1, Data: data}, &Outcome{Index: 1})
		_, _ = call.DecodeReplies(body, nil)
	})
}

func TestPiecesAreAssembledAcrossASnapshot(t *testing.T) {
	batch, index := ops("SET k "+strings.Repeat("v", 100), "STRLEN k"), uint64(0)
	apply := func(m *Replica, e entry.Entry) Outcome {
		index++
		e.Level, e.Origin, e.Sequence = 2, 7, 1
		return m.Apply(&raft.Log{Index: index, Term: 1, Data: e.Encode()}).(Outcome)
	}
	first, second := entry.Entry{Kind: entry.Piece, Payload: batch[:50]}, entry.Entry{Kind: entry.Piece, Floor: 50, Payload: batch[50:]}
	last := entry.Entry{Kind: entry.Assembled, Payload: binary.AppendUvarint(nil, uint64(len(batch)))}

	before, after := testReplica(t, 1), testReplica(t, 1)
	apply(before, first)
	apply(before, entry.Entry{Kind: entry.NewTerm, Payload: make([]byte, 8)})
	if !errors.Is(apply(before, second).Refusal, ErrPiecesMissing) || !errors.Is(apply(before, last).Refusal, ErrPiecesMissing) {
		t.Error("pieces outlasted a change of leader")
	}
	apply(before, first)
	if err := after.Restore(snapshotOf(t, before)); err != nil {
		t.Fatal(err)
	}
	after.SetLeading(true)
	apply(after, second)
	if replies := apply(after, last).Replies; len(replies) != 2 || replies[1].Int() != 100 {
		t.Errorf("got %v", replies)
	}
}

func TestASnapshotOfAnotherHistoryIsNoticed(t *testing.T) {
	applied := func(terms ...uint64) *Replica {
		m := testReplica(t, 1)
		for i, term := range terms {
			m.Apply(&raft.Log{Index: uint64(i + 1), Term: term, Data: entry.Entry{Level: 2, Kind: entry.Tick}.Encode()})
		}
		return m
	}
	for want, theirs := range map[uint64][]uint64{0: {1, 2, 2, 2, 3}, 3: {1, 2, 3, 3, 3}} {
		ours, got := applied(1, 2, 2), uint64(0)
		ours.cfg.Contradicted = func(index uint64) { got = index }
		if err := ours.Validate(5, snapshotOf(t, applied(theirs...))); err != nil || got != want {
			t.Errorf("terms %v contradict entry %d, want %d (%v)", theirs, got, want, err)
		}
	}
}

func TestBothSidesApplyASplitAlikeAndPartAtTheNextEntry(t *testing.T) {
	lower, upper := slot.Range{End: 100}, slot.Range{First: 100, End: slot.Count}
	split := shardmap.Record{Version: 1, Slots: lower, Split: &shardmap.Split{Level: 3, Slots: upper, Cluster: "new"}}
	parent, child := testReplica(t, 1), testReplica(t, 2)
	apply := func(r *Replica, kind entry.Kind, payload []byte) {
		r.Apply(&raft.Log{Index: r.Applied() + 1, Term: 1, Data: entry.Entry{Level: 3, Kind: kind, Payload: payload}.Encode()})
	}
	for _, r := range []*Replica{parent, child} {
		apply(r, entry.Record, split.Encode())
		if _, err := r.Snapshot(); r.State().Slots() != lower || r.Record().Split.Index != 1 || !errors.Is(err, errSplitOpen) {
			t.Errorf("at the split, it has the slots %s and the split %+v, and a snapshot gives %v", r.State().Slots(), r.Record().Split, err)
		}
	}
	apply(parent, entry.Record, shardmap.Record{Version: 2, Slots: lower}.Encode())
	apply(child, entry.NewShard, nil)
	for r, want := range map[*Replica]slot.Range{parent: lower, child: upper} {
		if _, err := r.Snapshot(); r.State().Slots() != want || err != nil {
			t.Errorf("it has the slots %s, want %s; a snapshot gives %v", r.State().Slots(), want, err)
		}
	}
}

func TestRepliesForAnotherShardAreKeptForAMinute(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, data := testReplica(t, 1), entry.Entry{Level: 3, Kind: entry.Batch, Origin: 2, Sequence: 1, Remote: true, Payload: ops("INCR n")}.Encode()
		send := func() []resp.Reply {
			return r.Apply(&raft.Log{Index: r.Applied() + 1, Term: 1, Data: data}).(Outcome).Replies
		}
		send()
		if time.Sleep(remoteRepliesLife - time.Second); send()[0].Int() != 1 {
			t.Error("a second copy has run")
		}
		if time.Sleep(2 * time.Second); send() != nil || r.remoteReplies.bytes != 0 {
			t.Errorf("%d bytes are still kept", r.remoteReplies.bytes)
		}
	})
}
