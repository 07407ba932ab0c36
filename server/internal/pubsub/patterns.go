package pubsub

import (
	"math"

	"github.com/zraft/zraft/internal/glob"
)

// A patternIndex finds the patterns that match a channel, without trying most of the others.
//
// Each pattern is filed under a few of its literal bytes, which every channel that it matches
// must hold. Of its choices, it takes the one that the fewest others have. A pattern
// without a literal byte is filed under none, and is tried on every channel.
type patternIndex struct {
	byText  map[string]*pattern
	buckets map[gram]*bucket
	lengths [maxGramBytes + 1]int // how many buckets have a gram of each length
	lookups uint64

	// These are since the last settle.
	wasted int        // steps that patterns have taken to find no match
	missed []*pattern // those that have taken any
}

// A gram is a few bytes, beneath their count.
type gram uint64

const (
	maxGramBytes = 4
	maxChoices   = 1024 // that are considered for one pattern
	stepsPerTry  = 16   // beside those of the pattern itself
)

func gramOf(p []byte) gram {
	g := gram(len(p))
	for _, c := range p {
		g = g<<8 | gram(c)
	}
	return g << (8 * (maxGramBytes - len(p)))
}

func (g gram) len() int { return int(g >> (8 * maxGramBytes)) }

type bucket struct {
	patterns map[*pattern]bool
	lookup   uint64 // the last that has been through it
}

type pattern struct {
	name   string
	text   []byte
	gram   gram
	wasted int
}

func newPatternIndex() patternIndex {
	return patternIndex{byText: map[string]*pattern{}, buckets: map[gram]*bucket{}}
}

// add files a pattern, unless it is there.
func (x *patternIndex) add(name string) {
	if x.byText[name] != nil {
		return
	}
	p := &pattern{name: name, text: []byte(name)}
	if p.gram = x.choose(p.text); x.buckets[p.gram] == nil {
		x.buckets[p.gram] = &bucket{patterns: map[*pattern]bool{}}
		x.lengths[p.gram.len()]++
	}
	x.byText[name], x.buckets[p.gram].patterns[p] = p, true
}

func (x *patternIndex) choose(text []byte) (best gram) {
	fewest, choices := math.MaxInt, 0
	for run := range glob.Literals(text) {
		for n := min(len(run), maxGramBytes); len(run) >= n; run = run[1:] {
			g, others := gramOf(run[:n]), 0
			if b := x.buckets[g]; b != nil {
				others = len(b.patterns)
			}
			if others < fewest || others == fewest && n > best.len() {
				best, fewest = g, others
			}
			if choices++; choices == maxChoices {
				return best
			}
		}
	}
	return best
}

// remove forgets a pattern, if it is there. It may be called during match.
func (x *patternIndex) remove(name string) {
	p := x.byText[name]
	if p == nil {
		return
	}
	b := x.buckets[p.gram]
	delete(x.byText, name)
	if delete(b.patterns, p); len(b.patterns) == 0 {
		delete(x.buckets, p.gram)
		x.lengths[p.gram.len()]--
	}
}

// match tells visit of each pattern that it tries on a channel.
func (x *patternIndex) match(channel []byte, visit func(name string, matched bool, err error)) {
	try := func(p *pattern) {
		g := glob.New(p.text)
		matched := g.Match(channel)
		if !matched {
			if p.wasted == 0 {
				x.missed = append(x.missed, p)
			}
			p.wasted, x.wasted = p.wasted+stepsPerTry+g.Used(), x.wasted+stepsPerTry+g.Used()
		}
		visit(p.name, matched, g.Err())
	}
	if len(x.byText) <= len(channel)/8 { // so few are sooner tried than looked up
		for _, p := range x.byText {
			try(p)
		}
		return
	}
	x.lookups++
	for n := range x.lengths {
		for at := 0; x.lengths[n] > 0 && at+n <= len(channel) && (n > 0 || at == 0); at++ {
			if b := x.buckets[gramOf(channel[at:at+n])]; b != nil && b.lookup != x.lookups {
				b.lookup = x.lookups
				for p := range b.patterns {
					try(p)
				}
			}
		}
	}
}

// settle tells what each pattern has wasted, and begins to count again.
func (x *patternIndex) settle(charge func(name string, steps int)) {
	for _, p := range x.missed {
		charge(p.name, p.wasted)
		p.wasted = 0
	}
	clear(x.missed)
	x.wasted, x.missed = 0, x.missed[:0]
}
