package pubsub

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/zraft/zraft/internal/glob"
	"github.com/zraft/zraft/internal/resp/resptest"
)

func matches(x *patternIndex, channel string) (found []string, tried int) {
	x.match([]byte(channel), func(name string, matched bool, _ error) {
		if tried++; matched {
			found = append(found, name)
		}
	})
	slices.Sort(found)
	return found, tried
}

func TestTheIndexFindsExactlyThePatternsThatMatch(t *testing.T) {
	r, x, all := rand.New(rand.NewPCG(resptest.Seed(t), 0)), newPatternIndex(), map[string]bool{}
	draw := func(alphabet string, most int) string {
		text := make([]byte, r.IntN(most+1))
		for i := range text {
			text[i] = alphabet[r.IntN(len(alphabet))]
		}
		return string(text)
	}
	for range 3000 {
		if name := draw("aaabb\x00**?[]^-\\", 7); all[name] {
			x.remove(name)
			delete(all, name)
		} else {
			x.add(name)
			all[name] = true
		}
		channel, want := draw("aaaabbb\x00*[\\", 9), []string(nil)
		for name := range all {
			if glob.New([]byte(name)).Match([]byte(channel)) {
				want = append(want, name)
			}
		}
		slices.Sort(want)
		if got, _ := matches(&x, channel); !slices.Equal(got, want) {
			t.Fatalf("%q matches %q, want %q", channel, got, want)
		}
	}
}

func TestAChannelIsTriedOnFewOfManyPatterns(t *testing.T) {
	for _, shape := range []string{"game.events.%d.*", "*.game.events.%d", "*events?%d[a-z]*"} {
		x := newPatternIndex()
		for i := range 20_000 {
			x.add(fmt.Sprintf(shape, i))
		}
		if found, tried := matches(&x, "game.events.other.12345"); len(found) > 0 || tried > 100 {
			t.Errorf("%d patterns like %q were tried, and %q match", tried, shape, found)
		}
	}
}
