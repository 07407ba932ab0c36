package members

import (
	"errors"
	"fmt"
	"iter"
	"math"
	"math/rand/v2"

	"github.com/zraft/zraft/fsm/internal/handler"
	"github.com/zraft/zraft/fsm/internal/keyspace"
	"github.com/zraft/zraft/fsm/internal/skiplist"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/number"
	"github.com/zraft/zraft/internal/resp"
)

// maxRandomRepeats bounds a negative count, which would otherwise ask for
// unlimited work from a key of any size.
const maxRandomRepeats = 1_000_000

// randomMembers is ZRANDMEMBER, HRANDFIELD and SRANDMEMBER. The option, if any, asks for the detailed layout.
func randomMembers(t *keyspace.Type, option string, detailed layout) handler.Func {
	return func(c *handler.Call) error {
		if len(c.Args) == 1 {
			return randomMember(c, t)
		}
		count, err := command.IntBetween(c.Args[1], -math.MaxInt64, math.MaxInt64)
		l := members
		switch {
		case len(c.Args) > 2 && option == "":
			return command.ErrSyntax
		case err != nil:
			return err
		case len(c.Args) == 2:
		case len(c.Args) > 3 || !command.Is(c.Args[2], option):
			return command.ErrSyntax
		case max(count, -count) > math.MaxInt64/2:
			return errors.New("ERR value is out of range")
		default:
			l = detailed
		}
		set, err := read(c, c.Args[0], t)
		switch {
		case err != nil:
			return err
		case set == nil || count >= int64(set.Len()):
			emit(c, set, span{0, set.Len(), t == SortedSet}, l)
		case count < -maxRandomRepeats:
			return fmt.Errorf("ERR value is out of range, a negative count must be at least %d", -maxRandomRepeats)
		default:
			emitSample(c, set, int(count), l)
		}
		return nil
	}
}

func randomMember(c *handler.Call, t *keyspace.Type) error {
	set, err := read(c, c.Args[0], t)
	switch {
	case err != nil:
		return err
	case set == nil:
		c.Out.Null()
	default:
		c.Out.Bulk(set.At(c.Random().IntN(set.Len())).Member)
	}
	return nil
}

// A sample is picked at once, or later from a frozen view, whichever is less work.
func sampleCost(c *handler.Call) handler.Cost {
	if len(c.Args) == 1 {
		return handler.Picking(c)
	}
	count, _ := number.ParseInt(c.Args[1])
	picks := handler.Clamp(count, Of(c.Find(c.Args[0])).Len()) + handler.Clamp(-count, maxRandomRepeats)
	return handler.Picking(c).Plus(handler.Cost{Steps: handler.Clamp(max(count, -count), wholeKeyCost(c).Steps) + c.Rates.RandomPicks.Of(picks)})
}

// emitSample replies with count distinct entries, or with -count that may repeat.
func emitSample(c *handler.Call, set *skiplist.Map, count int, l layout) {
	n, size, seed := max(count, -count), set.Len(), c.Random().Uint64()
	sample := func(at func(int) skiplist.Entry) iter.Seq[skiplist.Entry] {
		return func(yield func(skiplist.Entry) bool) {
			rng := rand.New(rand.NewPCG(seed, 0))
			swapped := map[int]int{} // a partial shuffle of the ranks, as offsets from their places
			for i := range n {
				rank := rng.IntN(size)
				if count > 0 {
					j := i + rng.IntN(size-i)
					rank, swapped[j] = j+swapped[j], i+swapped[i]-j
				}
				if !yield(at(rank)) {
					return
				}
			}
		}
	}
	l.begin(&c.Out, n)
	if n <= handler.Streaming(set, size).Steps || !c.Out.Costly(n*BytesPerEntry(set)) {
		l.write(&c.Out, sample(set.At))
		return
	}
	view := set.Freeze(0, size, ascending)
	c.Out.Later(view.Size(), func(w *resp.Writer) { l.write(w, sample(view.At)) })
}
