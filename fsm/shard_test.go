package fsm

import (
	"bytes"
	"cmp"
	"io"
	"strconv"
	"strings"
	"testing"

	"github.com/zraft/zraft/internal/slot"
)

// filled returns a replica with so many keys, of which a third expire in a moment.
func filled(t *testing.T, keys int) *replica {
	r := newReplica(t)
	var ops []Op
	for i := range keys {
		ops = append(ops, op("SET", strconv.Itoa(i), "v", "PX", []string{"10", "1000000", "1000000"}[i%3]))
	}
	r.apply(ops...)
	return r
}

func lasting(keys int, slots Slots) (n int) {
	for i := range keys {
		if i%3 > 0 && slots.Has(slot.Of([]byte(strconv.Itoa(i)))) {
			n++
		}
	}
	return n
}

func TestReplicasGiveUpSlotsAlike(t *testing.T) {
	const keys = 30_000
	steady, reloaded := filled(t, keys), filled(t, keys)
	kept := Slots{End: steady.Freeze().Median()}
	if kept.End < slot.Count*48/100 || kept.End > slot.Count*52/100 {
		t.Errorf("the median is slot %d", kept.End)
	}
	for _, r := range []*replica{steady, reloaded} {
		r.now += 1000
		r.Own(kept)
	}
	for steps := 0; steps == 0 || steady.Sweeping(); steps++ {
		for _, r := range []*replica{steady, reloaded} {
			replies := r.apply(op("DBSIZE").To(0), op("SET", "a", "v").To(kept.End), op("SET", "b", "v"))
			if replies[0].Int() != lasting(keys, kept) || !Moved(replies[1]) || !Moved(replies[2]) {
				t.Fatalf("after %d steps, the replies are %v", steps, replies)
			}
		}
		// So it has freed all expired keys, and the other has not.
		if reloaded.reload(); !bytes.Equal(encode(t, steady.Freeze()), encode(t, reloaded.Freeze())) {
			t.Fatalf("the replicas differ after %d steps", steps)
		}
	}
	if reloaded.Keys() != lasting(keys, kept) {
		t.Errorf("%d keys are held, want %d", reloaded.Keys(), lasting(keys, kept))
	}
}

func TestAShardRestoresOnlyABackupThatHasItsSlots(t *testing.T) {
	const keys = 3000
	var whole, lower bytes.Buffer
	err := JoinBackups(&whole, func(first int) (Slots, io.ReadCloser, error) {
		r, part := filled(t, keys), new(bytes.Buffer)
		r.now += 1000
		r.Own(Slots{First: first, End: first + slot.Count/2})
		r.apply()
		return r.Slots(), io.NopCloser(part), r.Freeze().WriteBackup(part)
	})
	if err = cmp.Or(err, CutBackup(&lower, bytes.NewReader(whole.Bytes()), Slots{End: 100})); err != nil {
		t.Fatal(err)
	}
	middle := Slots{First: 4000, End: 12000}
	for _, c := range []struct {
		backup []byte
		slots  Slots
		want   string
	}{
		{whole.Bytes(), middle, "OK"},
		{lower.Bytes(), Slots{First: 5, End: 100}, "OK"},
		{lower.Bytes(), middle, "it lacks slot 8192"},
		{whole.Bytes()[:whole.Len()-1], middle, "it is cut short"},
	} {
		r := newReplica(t)
		r.Own(c.slots)
		replies := r.apply(op("ZRAFT", "UPLOAD", "id", "0", string(c.backup)).To(c.slots.First), op("ZRAFT", "RESTORE", "id").To(c.slots.First))
		got, want := parse(t, replies[1]).Text, 0
		if c.want == "OK" {
			want = lasting(keys, c.slots)
		}
		if !strings.HasSuffix(got, c.want) || r.Keys() != want {
			t.Errorf("the slots %s get %s and %d keys, want %s and %d", c.slots, got, r.Keys(), c.want, want)
		}
	}
}
