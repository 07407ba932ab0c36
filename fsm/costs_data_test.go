package fsm

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/zraft/zraft/fsm/internal/keyspace"
	"github.com/zraft/zraft/internal/costtest"
)

// A shape is the members of a key, of whatever type.
type shape struct {
	name    string
	members int
	member  func(i int) string
	score   func(i int) string
}

func numberedMember(i int) string { return "m" + strconv.Itoa(i) }

// longAt gives long members at both ends, which differ only in their last bytes.
func longAt(size int, places ...int) func(int) string {
	return func(i int) string {
		for _, place := range places {
			if i == place {
				return strings.Repeat("x", size) + strconv.Itoa(i)
			}
		}
		return numberedMember(i)
	}
}

func prefixed(prefix string) func(int) string {
	return func(i int) string { return prefix + strconv.Itoa(i) }
}

func always(text string) func(int) string { return func(int) string { return text } }

// The first shape is the one on which every case must succeed. The sizes of the next two are
// the most that are packed, and that lie in one block.
var shapes = []shape{
	{"few", 3, numberedMember, strconv.Itoa},
	{"packed", 16, numberedMember, strconv.Itoa},
	{"block", 127, numberedMember, strconv.Itoa},
	{"some", 127 * 40, numberedMember, strconv.Itoa},
	{"many", 500_000, numberedMember, strconv.Itoa},
	{"tied", 2000, prefixed(costtest.Tied), always("1")},
	{"long", 200, prefixed(strings.Repeat("x", 3000)), strconv.Itoa},
	{"wide", 200, prefixed(strings.Repeat("x", 60_000)), strconv.Itoa},
	{"huge", 200, longAt(8<<20, 0, 199), strconv.Itoa},
	{"subnormal", 2000, numberedMember, func(i int) string { return fmt.Sprint(i+3, "e-324") }},
}

// A dataset is a state for cases to run on. Unless it is about all keys, it has the key k and its copy k2.
type dataset struct {
	kind, name string
	fill       func(*loader)
}

// A loader fills a state.
type loader struct {
	*replica
	ops []byte
}

func (l *loader) add(words ...string) {
	if l.ops = op(words...).Append(l.ops); len(l.ops) > 1<<20 {
		l.flush()
	}
}

func (l *loader) flush() {
	for _, reply := range l.run(Batch{Ops: l.ops, Level: MaxLevel}, AllReplies) {
		if reply.IsError() {
			l.t.Fatal(reply.Message())
		}
	}
	l.ops = l.ops[:0]
}

func (l *loader) wait(seconds int64) {
	l.flush()
	l.now += 1000 * seconds
}

// adders give the command that adds a member to each kind of data.
var adders = []struct {
	kind  string
	words func(member, score string) []string
}{
	{"zset", func(member, score string) []string { return []string{"ZADD", "k", score, member} }},
	{"set", func(member, _ string) []string { return []string{"SADD", "k", member} }},
	{"hash", func(member, score string) []string { return []string{"HSET", "k", member, score} }},
	{"list", func(member, _ string) []string { return []string{"RPUSH", "k", member} }},
	{"stream", func(member, score string) []string { return []string{"XADD", "k", "1-*", member, score} }},
	{"board", func(member, score string) []string { return []string{"LB.SUBMIT", "k", member, score, "GROUP", "g"} }},
	{"keys", func(member, score string) []string { return []string{"SET", member, score, "EX", "1000"} }},
}

func datasets() (all []dataset) {
	for _, adder := range adders {
		for _, s := range shapes {
			all = append(all, dataset{adder.kind, s.name, func(l *loader) {
				for i := range s.members {
					l.add(adder.words(s.member(i), s.score(i))...)
				}
			}})
		}
	}
	repeated := func(kind, name string, n int, words ...string) dataset {
		return dataset{kind, name, func(l *loader) {
			for range n {
				l.add(words...)
			}
		}}
	}
	return append(all,
		repeated("string", "few", 1, "SET", "k", "1"),
		repeated("string", "digits", 1, "SET", "k", "0."+strings.Repeat("1", 5000)),
		repeated("string", "wide", 1, "SET", "k", strings.Repeat("x", 30_000)),
		repeated("string", "huge", 8, "APPEND", "k", strings.Repeat("x", 1<<20)),
		repeated("hash", "huge value", 1, "HSET", "k", "m0", strings.Repeat("1", 8<<20), "m1", "1"),
		repeated("hash", "wide value", 1, "HSET", "k", "m0", "1", "m1", strings.Repeat("1", 65_000)),
		repeated("list", "equal", 500_000, "RPUSH", "k", "m0"),
		repeated("stream", "many fields", 3, strings.Fields("XADD k 1-*"+strings.Repeat(" f v", 10_000))...),
		dataset{"board", "deep", deepBoard(false)},
		dataset{"board", "deep and empty", deepBoard(true)},
		dataset{"board", "many IDs", boardWithIDs},
		dataset{"board", "every index", boardWithEveryIndex},
		dataset{"keys", "expired", expiredKeys},
	)
}

func deepBoard(empty bool) func(*loader) {
	return func(l *loader) {
		l.add("LB.CREATE", "k", "HISTORY", "1000", "RANKS", "DENSE", "LIFETIME", "1000")
		for i := range 1000 {
			l.add("LB.SUBMIT", "k", "m0", "1", "GROUP", "g")
			l.add("LB.RESET", "k", "ID", strconv.Itoa(i))
		}
		if empty {
			l.add("LB.ERASE", "k", "m0")
		}
		l.add("LB.SUBMIT", "k", "m0", "1", "GROUP", "g")
	}
}

// boardWithIDs leaves nearly half of them lapsed, and not yet freed.
func boardWithIDs(l *loader) {
	for i := range 500_000 {
		if l.add("LB.SUBMIT", "k", "m0", "1", "ID", strconv.Itoa(i)); i == 250_000 {
			l.wait(400)
		}
	}
	l.wait(400)
}

func boardWithEveryIndex(l *loader) {
	const members = 20_000
	l.add("LB.CREATE", "k", "RANKS", "DENSE", "KEEP", "SUM", "LIFETIME", "1000", "CAP", strconv.Itoa(members))
	for i := range members {
		words := []string{"LB.SUBMIT", "k", numberedMember(i), strconv.Itoa(i / 2), "SUBSCORE", "1", "ID", "first", "GROUP", "g"}
		for group := range 7 {
			words = append(words, "GROUP", strings.Repeat("g", 127)+strconv.Itoa(group))
		}
		l.add(words...)
		l.add("LB.BAN", "k", "banned"+strconv.Itoa(i))
	}
}

// expiredKeys leaves most of them to be freed.
func expiredKeys(l *loader) {
	for i := range 60_000 {
		l.add("SET", numberedMember(i), "v", "EX", "1")
	}
	l.wait(2)
}

func (d dataset) load(t testing.TB, withCopy bool) *replica {
	l := &loader{replica: newReplica(t)}
	if d.fill(l); withCopy {
		l.add("COPY", "k", "k2")
	}
	l.flush()
	return l.replica
}

// makingRoom are commands that give a copy of a key the room to grow that any key has after a while.
var makingRoom = map[string][]byte{
	"list":   encodeLines("LPUSH k"+strings.Repeat(" v", 65), "RPUSH k"+strings.Repeat(" v", 65), "LTRIM k 65 -66"),
	"string": encodeLines("APPEND k x"),
	"stream": encodeLines(slices.Repeat([]string{"XADD k 1-* f v"}, 65)...),
}

// fork returns a state like r, whose keys k and k2 can be changed without changing r's. Its size
// starts from zero. As after a snapshot, each part of them is copied when it first changes.
func (d dataset) fork(r *replica) *State {
	s := New()
	s.space = *r.space.Excerpt(map[keyspace.Key]bool{{Name: "k"}: true, {Name: "k2"}: true}, true)
	if r.Bytes() > 1<<20 {
		count(r.t, s, Limits{}, makingRoom[d.kind], true)
	}
	return s
}
