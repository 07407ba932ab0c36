package cluster

import (
	"bytes"
	"encoding/binary"
	"io"
	"log/slog"
	"reflect"
	"strings"
	"testing"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/internal/wire"
	"github.com/zraft/zraft/snapshot"
)

func request(commands ...string) (r Request) {
	for _, command := range commands {
		r.Ops, r.Count = fsm.Op{Args: bytes.Fields([]byte(command))}.Append(r.Ops), r.Count+1
	}
	return r
}

func testMachine(t *testing.T, origin uint64) *machine {
	m := newMachine(t.Context(), slog.New(slog.DiscardHandler), func(fsm.Level) {}, func(err error) { t.Fatal(err) })
	m.origin, m.contradicted = origin, func(index uint64) { t.Fatalf("entry %d is contradicted", index) }
	return m
}

func increment(index, origin, sequence uint64) *raft.Log {
	return &raft.Log{Index: index, Data: entry{level: 1, kind: entryBatch, origin: origin, sequence: sequence, payload: request("INCR n").Ops}.encode()}
}

func snapshotOf(t *testing.T, m *machine) io.ReadCloser {
	var file bytes.Buffer
	if err := m.freeze().encode(snapshot.NewVersionWriter(&file, uint16(m.level))); err != nil {
		t.Fatal(err)
	}
	return io.NopCloser(&file)
}

func TestAResentBatchAppliesOnceAcrossASnapshot(t *testing.T) {
	leader, origin := testMachine(t, 1), testMachine(t, 2)
	swallowed := origin.expect(1)
	leader.Apply(increment(1, 2, 1))
	if err := origin.Restore(snapshotOf(t, leader)); err != nil {
		t.Fatal(err)
	}
	if replies := <-swallowed; replies != nil {
		t.Errorf("a batch inside a snapshot has replies %v", replies)
	}
	next := origin.expect(2)
	origin.Apply(increment(2, 2, 1))
	origin.Apply(increment(3, 2, 2))
	if n := (<-next)[0].Int(); n != 2 {
		t.Errorf("two batches count to %d", n)
	}
}

func TestALateSnapshotTakesNothingBack(t *testing.T) {
	m := testMachine(t, 1)
	m.Apply(increment(1, 2, 1))
	late := snapshotOf(t, m)
	m.Apply(increment(2, 2, 2))
	want, _ := m.freeze().digest()
	if err := m.Restore(late); err != nil {
		t.Fatal(err)
	}
	if got, _ := m.freeze().digest(); got != want {
		t.Error("the state moved back")
	}
}

func TestAnEntryThatIsNotUnderstoodStopsTheNode(t *testing.T) {
	flipped := increment(1, 1, 1).Data
	flipped[len(flipped)-6] ^= 1
	for want, data := range map[string][]byte{
		"has format": wire.Seal([]byte{byte(fsm.MaxLevel + 1), 2}),
		"checksum":   flipped,
		"kind":       entry{level: 1, kind: 99}.encode(),
		"cannot run": entry{level: 1, kind: entryBatch, payload: request("ZFUTURE k").Ops}.encode(),
	} {
		var stopped string
		m := testMachine(t, 1)
		m.fatal = func(err error) { stopped = err.Error() }
		if m.Apply(&raft.Log{Index: 1, Data: data}); !strings.Contains(stopped, want) {
			t.Errorf("got %q, want a mention of %q", stopped, want)
		}
	}
}

func FuzzEntry(f *testing.F) {
	data := increment(1, 2, 3).Data
	f.Add(data[:len(data)-4])
	f.Add(encodeReplies([]resp.Reply{resp.Error("ERR x")}))
	f.Fuzz(func(t *testing.T, body []byte) {
		data := wire.Seal(bytes.Clone(body))
		e, err := decodeEntry(data)
		if again, _ := decodeEntry(e.encode()); err == nil && !reflect.DeepEqual(e, again) {
			t.Errorf("%+v reads back as %+v", e, again)
		}
		m := testMachine(t, 1)
		m.contradicted = func(uint64) {} // an entry may name any history, and to stop at another one is right
		_, _ = m.apply(&raft.Log{Index: 1, Data: data})
		_, _ = decodeReplies(body, nil)
	})
}

func TestPiecesAreAssembledAcrossASnapshot(t *testing.T) {
	ops, index := request("SET k "+strings.Repeat("v", 100), "STRLEN k").Ops, uint64(0)
	apply := func(m *machine, e entry) outcome {
		index++
		e.level, e.origin, e.sequence = 2, 7, 1
		return m.Apply(&raft.Log{Index: index, Term: 1, Data: e.encode()}).(outcome)
	}
	first, second := entry{kind: entryPiece, payload: ops[:50]}, entry{kind: entryPiece, floor: 50, payload: ops[50:]}
	last := entry{kind: entryAssembled, payload: binary.AppendUvarint(nil, uint64(len(ops)))}

	before, after := testMachine(t, 1), testMachine(t, 1)
	apply(before, first)
	apply(before, entry{kind: entryReign, payload: make([]byte, 8)})
	if apply(before, second).verdict != incomplete || apply(before, last).verdict != incomplete {
		t.Error("pieces outlasted a change of leader")
	}
	apply(before, first)
	if err := after.Restore(snapshotOf(t, before)); err != nil {
		t.Fatal(err)
	}
	after.leading.Store(true)
	apply(after, second)
	if replies := apply(after, last).replies; len(replies) != 2 || replies[1].Int() != 100 {
		t.Errorf("got %v", replies)
	}
}

func TestASnapshotOfAnotherHistoryIsNoticed(t *testing.T) {
	applied := func(terms ...uint64) *machine {
		m := testMachine(t, 1)
		for i, term := range terms {
			m.Apply(&raft.Log{Index: uint64(i + 1), Term: term, Data: entry{level: 2, kind: entryTick}.encode()})
		}
		return m
	}
	for want, theirs := range map[uint64][]uint64{0: {1, 2, 2, 2, 3}, 3: {1, 2, 3, 3, 3}} {
		ours, got := applied(1, 2, 2), uint64(0)
		ours.contradicted = func(index uint64) { got = index }
		if err := ours.vet(5, snapshotOf(t, applied(theirs...))); err != nil || got != want {
			t.Errorf("terms %v contradict entry %d, want %d (%v)", theirs, got, want, err)
		}
	}
}
