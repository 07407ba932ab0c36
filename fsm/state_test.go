package fsm

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/command/commandtest"
	"github.com/zraft/zraft/internal/resp/resptest"
	"github.com/zraft/zraft/snapshot"
)

func encode(t testing.TB, v *View) []byte {
	var file bytes.Buffer
	w := snapshot.NewVersionWriter(&file, uint16(v.Level()))
	v.Encode(w)
	if err := w.Close(); err != nil {
		t.Fatal(err)
	}
	return file.Bytes()
}

func (r *replica) reload() {
	file := snapshot.NewReader(bytes.NewReader(encode(r.t, r.Freeze())))
	view := Decode(file)
	if err := file.Close(); err != nil {
		r.t.Fatal(err)
	}
	r.Restore(view)
}

func dataCommands() (commands []*command.Spec) {
	for _, cmd := range Commands() {
		for _, cmd := range append([]*command.Spec{cmd}, cmd.Subcommands...) {
			if cmd.Has(command.Read|command.Write) && !cmd.Has(command.Admin) && !strings.HasPrefix(cmd.Name, "flush") {
				commands = append(commands, cmd)
			}
		}
	}
	return commands
}

// One replica answers clients and is frozen now and then. Another builds no
// replies and is restored from snapshots. They must never differ.
func TestReplicasStayEqual(t *testing.T) {
	rng := rand.New(rand.NewPCG(resptest.Seed(t), 0))
	g, commands := commandtest.Generator{Rand: rng, Members: 1000}, dataCommands()
	leader, follower := newReplica(t), newReplica(t)
	for range 100 {
		frozen := leader.Freeze()
		before := encode(t, frozen)
		if !bytes.Equal(before, encode(t, follower.Freeze())) {
			t.Fatal("the replicas differ")
		}
		if rng.IntN(3) == 0 {
			follower.reload()
		}
		fill := []string{"ZADD", "z" + strconv.Itoa(1+rng.IntN(4))}
		for range 400 {
			fill = append(fill, g.Score(), g.Member())
		}
		for words := fill; rng.IntN(400) > 0; words = g.Command(commands[rng.IntN(len(commands))]) {
			op := op(words...)
			op.DB, op.RESP3 = rng.IntN(20)/19, rng.IntN(2) == 0
			cmd, err := Lookup(op.Args)
			if err != nil || !cmd.Has(command.Read|command.Write) {
				continue
			}
			leader.now += int64(rng.IntN(20_000))
			parse(t, leader.apply(op)[0])
			if _, err := follower.Apply(leader.now, op.Append(nil), false); err != nil {
				t.Fatal(err)
			}
		}
		if !bytes.Equal(before, encode(t, frozen)) {
			t.Fatal("a frozen view changed")
		}
	}
	counted := leader.Bytes()
	if leader.reload(); leader.Bytes() != counted {
		t.Errorf("the running size was %d, but the data takes %d", counted, leader.Bytes())
	}
}

func FuzzCommand(f *testing.F) {
	g := commandtest.Generator{Rand: rand.New(rand.NewPCG(1, 1)), Members: 10}
	for _, cmd := range dataCommands() {
		f.Add(strings.Join(g.Command(cmd), " "))
	}
	f.Fuzz(func(t *testing.T, line string) {
		r := newReplica(t)
		for _, setup := range []string{"ZADD z1 1 m1 2 m2 inf m3", "ZADD lex 0 m1 0 m2", "SET s1 5 EX 9", "HSET h1 m1 1", "SADD t1 1 m1",
			"LB.CREATE b1 RANKS DENSE RESET 5 CAP 2", "LB.SUBMIT b1 m1 1 ID x"} {
			r.do(strings.Fields(setup)...)
		}
		if op := op(strings.Split(line, " ")...); Check(op.Append(nil)) == nil {
			parse(t, r.apply(op)[0])
			r.reload()
		}
	})
}

func FuzzApply(f *testing.F) {
	f.Add(op("ZADD", "z", "1", "a").Append(Watches("\x00\x01z\x00\x00").Begin(1).Append(nil)))
	f.Fuzz(func(t *testing.T, ops []byte) {
		if _, err := newReplica(t).Apply(1, ops, true); (err == nil) != (Check(ops) == nil) {
			t.Errorf("Apply gives %v, but Check gives %v", err, Check(ops))
		}
	})
}

// The fuzzer cannot forge checksums, so its bytes are framed for it.
func FuzzDecode(f *testing.F) {
	r := newReplica(f)
	resptest.Converse(f, "> ZADD z 1 a\n1\n> SET s v EX 5\nOK\n> HSET h f v\n1\n> LB.SUBMIT b m 1 ID x\n[…]", r.do)
	var plain bytes.Buffer
	w := snapshot.NewPlainWriter(&plain)
	r.Freeze().Encode(w)
	if err := w.Close(); err != nil {
		f.Fatal(err)
	}
	f.Add(plain.Bytes())
	f.Fuzz(func(t *testing.T, values []byte) {
		var file bytes.Buffer
		w := snapshot.NewWriter(&file)
		w.Bytes(values)
		if err := w.Close(); err != nil {
			t.Fatal(err)
		}
		reader := snapshot.NewReader(&file)
		reader.Uvarint() // the length
		if view := Decode(reader); reader.Close() == nil {
			r := newReplica(t)
			r.Restore(view)
			r.do("SET", "s", "w")
			r.reload()
		}
	})
}

func TestUnknownOperationsStopTheReplica(t *testing.T) {
	for _, ops := range [][]byte{op("ZFUTURE", "k").Append(nil), op("PING").Append(nil), op("ZADD").Append(nil), {2, 0, 1, 0}, {0}} {
		if _, err := New().Apply(1, ops, false); err == nil {
			t.Errorf("%q was applied", ops)
		}
	}
}

func TestAReadNeverExpiresAKeyByItself(t *testing.T) {
	r := newReplica(t)
	r.do("SET", "k", "v", "PX", "10")
	get := op("GET", "k").Append(nil)
	if _, err := r.Read(r.now+11, get); !errors.Is(err, ErrClockBehind) || !r.Due(r.now+11) {
		t.Errorf("reading a key that is due gives %v", err)
	}
	if replies, _ := r.ReadStale(r.now+11, get); parse(t, replies[0]).Text != "v" {
		t.Error("a stale read expired the key")
	}
	r.now += 11
	r.apply()
	if replies, _ := r.Read(0, get); !replies[0].IsNull() || r.Bytes() != 0 || r.Due(r.now) {
		t.Error("the key is back, or was not freed")
	}
}

func TestWatch(t *testing.T) {
	for _, tt := range []struct {
		between string
		aborts  bool
	}{
		{"ZADD z 1 a", false}, {"ZREM z nobody", false}, {"SET other 1;DEL other", false}, {"DEL missing", false},
		{"ZADD z 2 a", true}, {"DEL z", true}, {"DEL z;ZADD z 1 a", true}, {"EXPIRE z 5", true}, {"AFTER 101", true},
		{"FLUSHALL", true}, {"SET missing 1", true}, {"SET missing 1;DEL missing", true}, {"SET missing 1 PX 1;AFTER 2", true},
	} {
		r := newReplica(t)
		r.do("ZADD", "z", "1", "a")
		r.do("SET", "brief", "1", "PX", "100")
		watches := Watches(nil).Add(r.reply(op("WATCH", "z", "brief", "missing")))
		for line := range strings.SplitSeq(tt.between, ";") {
			r.do(strings.Fields(line)...)
			r.reload()
		}
		replies := r.apply(watches.Begin(1), op("SET", "inside", "1"), op("EXISTS", "inside"))
		if aborted := replies[0].IsNull(); aborted != tt.aborts || aborted != (replies[2].Int() == 0) {
			t.Errorf("after %q: aborted is %v, and EXISTS gives %d", tt.between, aborted, replies[2].Int())
		}
	}
}

func TestWatchOnAMissingKeyFailsSafe(t *testing.T) {
	r := newReplica(t)
	watches := Watches(nil).Add(r.reply(op("WATCH", "k")))
	for _, key := range append([]string{"k"}, slices.Repeat([]string{"other"}, 1<<16)...) {
		r.apply(op("SET", key, "1"), op("DEL", key))
	}
	if !r.apply(watches.Begin(0))[0].IsNull() {
		t.Error("a change too long ago to remember went unnoticed")
	}
}

func TestALongReplyShowsTheSetAsItWas(t *testing.T) {
	r := newReplica(t)
	const n = 20_000
	for i := range n {
		r.apply(op("ZADD", "z", strconv.Itoa(i), strconv.Itoa(i)))
	}
	replies := r.apply(op("ZRANGE", "z", "0", "-1"), op("ZRANDMEMBER", "z", "19999"), op("ZPOPMAX", "z", "15000"), op("ZADD", "z", "-1", "7"))
	all, sample, popped := parse(t, replies[0]).Texts(), parse(t, replies[1]).Texts(), parse(t, replies[2]).Texts()
	if len(all) != n || all[7] != "7" || all[n-1] != "19999" || len(popped) != 30_000 || popped[29_999] != "5000" {
		t.Errorf("got %d members and %d popped values", len(all), len(popped))
	}
	if slices.Sort(sample); len(slices.Compact(sample)) != n-1 {
		t.Error("a sample without repeats has some")
	}
}

func TestRandomMembersAreSpreadEvenly(t *testing.T) {
	r := newReplica(t)
	r.do("ZADD", "z", "1", "a", "2", "b", "3", "c", "4", "d")
	for _, count := range []string{"2", "-2"} {
		seen := map[string]int{}
		for range 2000 {
			for _, member := range r.do("ZRANDMEMBER", "z", count).Texts() {
				seen[member]++
			}
		}
		for _, member := range []string{"a", "b", "c", "d"} {
			if seen[member] < 850 || seen[member] > 1150 {
				t.Errorf("count %s: %v", count, seen)
			}
		}
	}
}

func TestSettingTheClockBack(t *testing.T) {
	const year = 365 * 24 * 60 * 60 * 1000
	r := newReplica(t)
	resptest.Converse(t, `
		> SET hour v EX 3600
		OK
		> SET long v EX 40000000
		OK
		> LB.CREATE b RESET DAILY DEDUP 5
		OK
		> AFTER `+strconv.Itoa(year)+`
		OK
		> SET lock v EX 30
		OK
		> LB.SUBMIT b ada 1 ID x
		[…]`, r.do)
	r.reload()
	r.now -= year
	r.SetBack(r.now)
	r.reload()
	resptest.Converse(t, `
		> EXISTS hour
		0
		> TTL long
		40000000
		> TTL lock
		30
		> AFTER 6000
		OK
		> LB.SUBMIT b ada 2 ID x
		[… "score" "2" …]
		> AFTER 86400000
		OK
		> LB.TOP b 1 PERIOD 1
		[[… "ada" …]]`, r.do)
}

func TestASetBackThatUndoesNoLeapShiftsNothing(t *testing.T) {
	r := newReplica(t)
	r.now = 1e12
	r.apply(op("SET", "hour", "v", "EX", "3600"), op("LB.CREATE", "b", "RESET", "DAILY"), op("LB.SUBMIT", "b", "ada", "1"))
	r.SetBack(r.now - 3*24*3600*1000)
	r.apply(op("SET", "other", "v"))
	if ttl, rank := r.do("TTL", "hour"), r.do("LB.RANK", "b", "ada"); ttl.Text != "3600" || rank.Kind == '_' {
		t.Errorf("when the clocks are right again, the key has %s seconds left, and the board has %s", ttl, rank)
	}
}
