package script

import (
	"errors"
	"fmt"
	"strings"
	"sync"

	"github.com/zraft/zraft/fsm/internal/lua"
	"github.com/zraft/zraft/fsm/internal/rates"
	"github.com/zraft/zraft/internal/resp"
)

// FuelPerStep is how many events of the language count as one step of work.
const FuelPerStep = 10

// These end a script, and it cannot catch them.
var (
	ErrWork   = lua.ErrFuel
	ErrMemory = lua.ErrMemory
)

// A Host is what a script runs against.
type Host interface {
	// Call runs a command, which must not keep args. It has the budget pay beforehand. The
	// reply is good until the next.
	Call(args [][]byte, resp3 bool, budget Budget) resp.Reply
	// Permits reports whether the script could call a command, and whether that exists.
	Permits(args [][]byte) (allowed, known bool)
	// Entropy seeds math.random.
	Entropy() uint32
}

// A Budget is the work and memory that a running script has left.
type Budget struct{ run *lua.Run }

// Steps returns the work.
func (b Budget) Steps() int { return b.run.Fuel / FuelPerStep }

// Memory returns the bytes that the script may still make.
func (b Budget) Memory() int { return b.run.Memory }

// Spend takes some of the work. If there is too little, it ends the script and does not return.
func (b Budget) Spend(steps int) { b.run.Spend(min(steps, b.Steps()+1) * FuelPerStep) }

// A Request is one run of a script.
type Request struct {
	Host       Host
	Keys, Args [][]byte
	Steps      int // at most
	Memory     int // the most bytes that it may make, in all
	Rates      *rates.Table
}

// An execution is a run in progress.
type execution struct {
	lua.Run
	host       Host
	keys, argv lua.Value
	resp3      bool // for the replies that the script gets

	args [][]byte // of the command being called
	text []byte   // which lie here
}

// Reset is for lua.State.
func (x *execution) Reset() {}

func current(a lua.Args) *execution { return lua.State[execution](a.Run) }

var executions = sync.Pool{New: func() any {
	x := &execution{Run: lua.Run{Environment: environment()}}
	x.Global, x.Entropy = x.global, func() uint32 { return x.host.Entropy() }
	return x
}}

func (x *execution) global(name string) lua.Value {
	switch name {
	case "KEYS":
		return x.keys
	case "ARGV":
		return x.argv
	}
	return lua.Nil
}

// Run runs the script and writes its result, or returns the error to reply with, or
// ErrWork or ErrMemory. Either way it says how many steps it took.
func (s *Script) Run(r Request, out *resp.Writer) (steps int, err error) {
	x := executions.Get().(*execution)
	x.host, x.resp3, x.Rates = r.Host, false, r.Rates
	x.Fuel, x.Memory = r.Steps*FuelPerStep, r.Memory-r.Rates.ScriptTokens.Of(s.Tokens())
	lua.SetState(&x.Run, x)
	err = x.Do(func(t *lua.Thread) {
		x.keys, x.argv = array(t, r.Keys), array(t, r.Args)
		result := t.Call1(s.chunk.Function())
		replier{t, out, x.resp3}.reply(result, 0)
	})
	if steps = r.Steps - max(x.Fuel, 0)/FuelPerStep; err != nil {
		out.Drop()
	}
	const keptBytes = 4 << 10
	if x.host, x.keys, x.argv = nil, lua.Nil, lua.Nil; cap(x.text) > keptBytes || cap(x.args) > keptBytes {
		x.args, x.text = nil, nil
	}
	executions.Put(x)
	if thrown := new(lua.Error); err != nil && errors.As(err, &thrown) {
		err = s.describe(thrown)
	}
	return steps, err
}

func array(t *lua.Thread, items [][]byte) lua.Value {
	values := make([]lua.Value, len(items))
	for i, item := range items {
		values[i] = t.String(string(item))
	}
	return lua.Of(t.NewTable(values...))
}

// describe returns the reply to a script that has thrown an error.
func (s *Script) describe(thrown *lua.Error) error {
	const maxBytes = 64 << 10
	message, ok := thrown.Value.ToText()
	switch table := lua.As[*lua.Table](thrown.Value); {
	case table != nil:
		if message, ok = table.Field("err").ToText(); !ok {
			message = "ERR unknown error"
		}
	case ok:
		message = "ERR " + message
	case thrown.Value.Type() == "boolean":
		message = fmt.Sprint("ERR ", thrown.Value.True())
	default:
		message = "ERR " + thrown.Value.Type()
	}
	message = strings.TrimRight(untilNUL(message[:min(len(message), maxBytes)]), "\r\n")
	if thrown.Source == "" {
		return errors.New(message)
	}
	return fmt.Errorf("%s script: %s, on %.256s:%d.", message, s.SHA, thrown.Source, thrown.Line)
}

func untilNUL(s string) string {
	s, _, _ = strings.Cut(s, "\x00")
	return s
}
