package fsm

import (
	"bytes"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/costtest"
	"github.com/zraft/zraft/internal/resp"
)

// costLimits let a case go through the smaller data, and have it refused on the largest.
var costLimits = Limits{Work: 150_000, Script: 150_000}

func encodeCommands(commands [][]string) (ops []byte) {
	for _, words := range commands {
		ops = op(words...).Append(ops)
	}
	return ops
}

func startCostCheck(t *testing.T) *costtest.Check {
	r := newReplica(t)
	return costtest.Start(t, func(commands [][]string) func() {
		b := Batch{Ops: encodeCommands(commands), Level: MaxLevel}
		return func() { r.run(b, AllReplies) }
	})
}

// An outcome is what some operations gave, and what was counted for them.
type outcome struct {
	replies     []resp.Reply
	steps       int
	scriptSteps int // of those, in the last unit
	bytes       int // in the operations, in the replies, and by which the data has changed
}

// count runs operations as a query if they only read, and else as a batch.
func count(t testing.TB, s *State, limits Limits, ops []byte, writes bool) outcome {
	access, before := s.space.Reading(0), s.space.Size()
	if writes {
		access = s.space.Writing()
	}
	c := s.newCall(access, MaxLevel, limits)
	replies, err := c.runAll(ops)
	if err != nil {
		t.Fatal(err)
	}
	o := outcome{replies, max(c.Steps, c.Strain), c.writingScripts.steps + c.readingScripts.steps, len(ops) + max(s.space.Size()-before, before-s.space.Size())}
	for _, reply := range replies {
		o.bytes += reply.Size()
	}
	return o
}

// A trial is the commands of one case, and the data that they run on.
type trial struct {
	dataset
	data     *replica // as it has been loaded
	commands [][]string
	ops      []byte
	last     *tableEntry
	writes   bool
	restored int // bytes of a backup, which the memory limit counts though they may replace as many
}

// newTrial puts a backup of the data in the place of the word BACKUP.
func newTrial(d dataset, data *replica, backup func() string, commands [][]string) trial {
	tr := trial{dataset: d, data: data, commands: commands}
	for _, words := range commands {
		if i := slices.Index(words, "BACKUP"); i >= 0 {
			words[i], tr.restored = backup(), data.Bytes()
		}
	}
	tr.ops = encodeCommands(commands)
	for cmd := range each(tr.ops) {
		tr.last, tr.writes = cmd, tr.writes || cmd.Has(command.Write)
	}
	if err := Check(tr.ops); err != nil {
		data.t.Fatal(err)
	}
	return tr
}

func lazyBackup(r *replica) func() string {
	return sync.OnceValue(func() string {
		var file bytes.Buffer
		if err := r.Freeze().WriteBackup(&file); err != nil {
			r.t.Fatal(err)
		}
		return file.String()
	})
}

// scriptBytesPerStep is the most that a script counts for each step. The cases on Lua go by what it does count.
const scriptBytesPerStep = 160

func (tr trial) watch(w *costtest.Watch, s *State, ops []byte, writes bool) (steps int) {
	w.Start()
	o := count(tr.data.t, s, costLimits, ops, writes)
	w.Stop(o.steps, o.bytes+tr.restored+scriptBytesPerStep*o.scriptSteps)
	return o.steps
}

// run runs the commands once, and then again and again in a transaction, and in a script if it is asked to.
func (tr trial) run(w *costtest.Watch, inScript bool) {
	const maxRepeatedBytes = 1 << 20
	s := tr.fork(tr.data)
	if w.Last() { // then it shares nothing that would have to be copied
		s = tr.load(tr.data.t, slices.Contains(slices.Concat(tr.commands...), "k2")).State
	}
	n := w.Repeats(min(int(costLimits.Work)/tr.watch(w, s, tr.ops, tr.writes), maxRepeatedBytes/len(tr.ops)))
	if n == 0 {
		return
	}
	tr.watch(w, s, append(Watches(nil).Begin(n*len(tr.commands)).Append(nil), bytes.Repeat(tr.ops, n)...), tr.writes)
	if inScript {
		const loop = "for i = 1, table.remove(ARGV) do redis.pcall(unpack(ARGV)) end"
		count(tr.data.t, s, costLimits, op("SCRIPT", "LOAD", loop).Append(nil), true)
		tr.watch(w, s, op(slices.Concat([]string{"EVAL", loop, "0"}, tr.commands[0], []string{strconv.Itoa(n)})...).Append(nil), true)
	}
}

func (tr trial) suitsAScript() bool {
	// A script that goes through the keys first frees those that have expired. Replicas hold different
	// numbers of them, so that cannot be counted. It happens once for each key, and would soon anyway.
	frees := tr.name == "expired" && tr.last.Global()
	return len(tr.commands) == 1 && !tr.last.Has(command.NoScript|command.Admin) && !frees
}

func (d dataset) lines() []string {
	if d.kind == "keys" {
		return commandCases[d.kind]
	}
	return slices.Concat(commandCases[d.kind], commandCases["any"])
}

func TestCostsOfCommands(t *testing.T) {
	check := startCostCheck(t)
	for _, d := range datasets() {
		data := sync.OnceValue(func() *replica { return d.load(t, true) })
		backup := sync.OnceValue(func() string { return lazyBackup(data())() })
		for _, line := range d.lines() {
			for in := range argumentKinds.Inputs(line, 2) {
				if name := d.name + " " + d.kind + ": " + in.Name; check.Wants(name) {
					tr := newTrial(d, data(), backup, in.Commands())
					inScript := in.Extremes < 2 && tr.suitsAScript()
					check.Measure(costtest.Case{Entry: tr.last.Name, Name: name, Run: func(w *costtest.Watch) { tr.run(w, inScript) }})
				}
			}
		}
	}
}

// eachSmallTrial yields the cases with up to so many extreme arguments, on the smallest data of each kind.
func eachSmallTrial(t *testing.T, extremes int, visit func(name string, tr trial)) {
	for _, d := range datasets() {
		if d.name != shapes[0].name {
			continue
		}
		for _, line := range d.lines() {
			for in := range argumentKinds.Inputs(line, extremes) {
				data := d.load(t, true)
				visit(d.kind+": "+in.Name, newTrial(d, data, lazyBackup(data), in.Commands()))
			}
		}
	}
}

func TestEveryCommandHasACostCase(t *testing.T) {
	words := map[*tableEntry][]string{}
	eachSmallTrial(t, 0, func(name string, tr trial) {
		words[tr.last] = slices.Concat(append(tr.commands, words[tr.last])...)
		for _, reply := range count(t, tr.data.State, Limits{}, tr.ops, true).replies {
			if reply.IsError() {
				t.Errorf("%s gives %s, so it measures nothing", name, reply.Message())
			}
		}
	})
	for _, cmd := range slices.Concat(table, slices.Collect(maps.Values(unlisted)), []*tableEntry{&beginCommand}) {
		if cmd.Run == nil && cmd.own == nil { // a mere parent of subcommands
			continue
		}
		if words[cmd] == nil {
			t.Errorf("%s has no case for \"make costs\"; see addCommandCases", cmd.Name)
			continue
		}
		for _, option := range regexp.MustCompile(`[A-Z]+`).FindAllString(cmd.Syntax, -1) {
			if !slices.Contains(words[cmd], option) && !cmd.Has(command.Admin) {
				t.Errorf("%s has no case with %s for \"make costs\"; see addCommandCases", cmd.Name, option)
			}
		}
	}
}

// The cases serve for this too: whether or not a command counts as growing, the memory limit holds.
func TestNoCommandGrowsDataThatIsFarPastItsLimit(t *testing.T) {
	ballast := op("SET", "ballast", strings.Repeat("x", 1<<20+1)).Append(nil)
	eachSmallTrial(t, 1, func(name string, tr trial) {
		if !tr.writes {
			return
		}
		s := tr.data.State
		count(t, s, Limits{}, ballast, true)
		before := s.space.Size() + s.space.Extra()
		if count(t, s, Limits{Memory: 1}, tr.ops, true); s.space.Size()+s.space.Extra() > before {
			t.Errorf("%s adds %d bytes", name, s.space.Size()+s.space.Extra()-before)
		}
	})
}
