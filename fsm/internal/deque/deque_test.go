package deque

import (
	"bytes"
	"iter"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"

	"github.com/zraft/zraft/internal/resp/resptest"
)

func holds(items iter.Seq2[int, []byte], want [][]byte) bool {
	var got [][]byte
	for _, item := range items {
		got = append(got, item)
	}
	return slices.EqualFunc(got, want, bytes.Equal)
}

func TestADequeAndItsCopiesFollowSlices(t *testing.T) {
	rng := rand.New(rand.NewPCG(resptest.Seed(t), 0))
	deques, models := [2]*Deque{{}, {}}, [2][][]byte{}
	frozen, wanted := deques[0].Range(0, 0, false), [][]byte(nil)
	for step := range 30_000 {
		which, item := rng.IntN(2), []byte(strconv.Itoa(step))
		most := 100
		if step/3000%2 == 0 { // a spell around the limits of the packed form
			most, item = 3, bytes.Repeat(item, rng.IntN(1+rng.IntN(2)*rng.IntN(90)))
			if deques[which].many != nil && rng.IntN(4) == 0 {
				deques[which], models[which] = new(Deque), nil
			}
		}
		d, m := deques[which], models[which]
		i, many := rng.IntN(len(m)+1), rng.IntN(1+rng.IntN(2)*most)+1
		switch op := rng.IntN(10); {
		case op < 2 && len(m) < 600:
			for n := range many {
				item := item[:len(item)-min(n%4, len(item))] // so that neighbours differ
				if op == 0 {
					d.PushBack(item)
					m = append(m, item)
				} else {
					d.PushFront(item)
					m = slices.Insert(m, 0, item)
				}
			}
		case op == 2:
			d.DropFront(min(many/2, len(m)))
			m = m[min(many/2, len(m)):]
		case op == 3:
			d.DropBack(min(many/2, len(m)))
			m = m[:len(m)-min(many/2, len(m))]
		case op == 4:
			d.Insert(i, item)
			m = slices.Insert(m, i, item)
		case op == 5 && i < len(m):
			d.Set(i, item)
			m[i] = item
		case op == 6:
			places := rng.Perm(len(m))[:min(many/2, len(m))]
			slices.Sort(places)
			d.Delete(places)
			for _, place := range slices.Backward(places) {
				m = slices.Delete(m, place, place+1)
			}
		case op == 7 && many > most*4/5:
			deques[1-which], models[1-which] = d.Clone(), slices.Clone(m)
		case op == 8 && many > most*4/5 && i < len(m):
			frozen, _ = d.Freeze(i, len(m), true)
			wanted = slices.Clone(m[i:])
			slices.Reverse(wanted)
		}
		models[which] = m
		if d.Len() != len(m) || d.Bytes() != len(bytes.Join(m, nil)) || !holds(d.Range(0, len(m), false), m) || !holds(frozen, wanted) {
			t.Fatalf("step %d leaves the wrong items", step)
		}
		if i < len(m) && !bytes.Equal(d.At(i), m[i]) {
			t.Fatalf("step %d: item %d is %q, want %q", step, i, d.At(i), m[i])
		}
	}
}

func TestALongDequeHasFewPointers(t *testing.T) {
	var d Deque
	for i := range 100 * maxBlock {
		if item := []byte(strconv.Itoa(i)); i%2 == 0 {
			d.PushFront(item)
		} else {
			d.PushBack(item)
		}
	}
	loose := 0
	for _, b := range d.many.blocks() {
		loose += len(b.items)
	}
	if loose > 5*maxBlock {
		t.Errorf("%d of %d items are not sealed", loose, d.Len())
	}
}
