package script

import (
	"bytes"
	"math"
	"strconv"
	"strings"
	"unsafe"

	"github.com/zraft/zraft/fsm/internal/lua"
	"github.com/zraft/zraft/internal/number"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/internal/wire"
)

// appendArgument appends a value as a command gets it, and reports whether it can.
func appendArgument(t *lua.Thread, dst []byte, v lua.Value) ([]byte, bool) {
	if s, ok := v.Text(); ok {
		t.Allocate(len(s))
		return append(dst, s...), true
	}
	f, ok := v.Number()
	switch t.Spend(FuelPerStep); {
	case f == math.Trunc(f) && math.Abs(f) <= math.MaxInt64/2:
		return strconv.AppendInt(dst, int64(f), 10), ok
	case math.IsNaN(f):
		return append(dst, lua.FormatNumber(f, 17)...), ok
	}
	return number.AppendFloat(dst, f), ok
}

// single returns a table with one field, as stands for a reply that Lua has no type for.
func single(t *lua.Thread, name string, v lua.Value) lua.Value {
	table := t.NewTable()
	t.Set(table, lua.String(name), v)
	return lua.Of(table)
}

// A parser turns a command's reply, which is well formed, into a value.
type parser struct {
	*lua.Thread
	rest []byte
}

func (p *parser) value() lua.Value {
	end := bytes.IndexByte(p.rest, '\r')
	kind, line := p.rest[0], p.rest[1:end]
	p.rest = p.rest[end+2:]
	p.Spend(4)
	switch kind {
	case '+':
		return single(p.Thread, "ok", p.String(string(line)))
	case '-':
		return errorTable(p.Thread, string(line))
	case ',':
		f, _ := number.ParseFloat(line)
		return single(p.Thread, "double", lua.Number(f))
	case '_':
		return lua.Nil
	}
	n, _ := number.ParseInt(line)
	switch {
	case kind == ':':
		return lua.Number(float64(n))
	case n < 0:
		return lua.Bool(false)
	case kind == '$':
		v := p.String(string(p.rest[:n]))
		p.rest = p.rest[n+2:]
		return v
	}
	return p.collection(kind, int(n))
}

func (p *parser) collection(kind byte, n int) lua.Value {
	table := p.NewTable(make([]lua.Value, 0, min(n, 16))...)
	for i := range n {
		switch v := p.value(); kind {
		case '%':
			p.Set(table, v, p.value())
		case '~':
			p.Set(table, v, lua.Bool(true))
		default:
			p.Set(table, lua.Int(i+1), v)
		}
	}
	switch kind {
	case '%':
		return single(p.Thread, "map", lua.Of(table))
	case '~':
		return single(p.Thread, "set", lua.Of(table))
	}
	return lua.Of(table)
}

// A replier turns a script's result into a reply. It takes the same fuel whether or
// not the replica wants that.
type replier struct {
	*lua.Thread
	out   *resp.Writer
	resp3 bool // the script has asked for it
}

const maxReplyDepth = 1000

func (r replier) reply(v lua.Value, depth int) {
	r.Spend(4)
	r.Allocate(16)
	if s, ok := r.text(v); ok {
		r.bulk(s)
	} else if f, ok := v.Number(); ok {
		r.out.Int64(lua.Truncate(f))
	} else if table := lua.As[*lua.Table](v); table != nil {
		r.table(table, depth+1)
	} else if v.Type() == "boolean" && (r.resp3 || v.True()) {
		r.boolean(v.True())
	} else {
		r.out.Null()
	}
}

// bulk writes a string. A reply that is rendered later keeps a copy, since the string
// may be part of a far longer one. That copy is no part of the data, so it counts.
func (r replier) bulk(s string) {
	if !r.out.Costly(len(s)) {
		r.out.String(s)
	} else if !r.out.Stopped() {
		r.out.Bulk(wire.Clone(unsafe.Slice(unsafe.StringData(s), len(s))))
		r.out.Hold(r.Rates.BuiltBytes.Of(len(s)))
	}
}

func (r replier) bigNumber(digits string) {
	if r.out.RESP3 {
		r.out.BigNumber(digits)
	} else {
		r.bulk(resp.OneLine(digits))
	}
}

func (r replier) boolean(b bool) {
	if r.resp3 {
		r.out.Truth(b)
	} else {
		r.out.Bool(b)
	}
}

func (r replier) text(v lua.Value) (string, bool) {
	s, ok := v.Text()
	r.Allocate(len(s))
	return s, ok
}

func (r replier) table(table *lua.Table, depth int) {
	if r.Spend(2 * FuelPerStep); depth > maxReplyDepth {
		r.out.Error("ERR reached lua stack limit")
	} else if s, ok := r.text(table.Field("err")); ok {
		r.out.Error(strings.TrimRight(untilNUL(s), "\r\n"))
	} else if s, ok := r.text(table.Field("ok")); ok {
		r.out.Status(untilNUL(s))
	} else if f, ok := table.Field("double").Number(); ok {
		r.out.Float(f)
	} else if s, ok := r.text(table.Field("big_number")); ok {
		r.bigNumber(s)
	} else if !r.verbatim(lua.As[*lua.Table](table.Field("verbatim_string"))) {
		r.collection(table, depth)
	}
}

func (r replier) verbatim(table *lua.Table) bool {
	format, hasFormat := r.text(table.Field("format"))
	s, hasText := r.text(table.Field("string"))
	if hasFormat && hasText {
		if r.out.RESP3 {
			r.out.Verbatim(untilNUL(format), s)
		} else {
			r.bulk(s)
		}
	}
	return hasFormat && hasText
}

func (r replier) collection(table *lua.Table, depth int) {
	n := 0
	pairs, set := lua.As[*lua.Table](table.Field("map")), lua.As[*lua.Table](table.Field("set"))
	if pairs == nil && set == nil {
		for !table.At(n + 1).IsNil() {
			r.Spend(2)
			n++
		}
		r.out.Array(n)
		for i := range n {
			r.reply(table.At(i+1), depth)
		}
		return
	}
	announce := r.out.Set
	if pairs != nil {
		set, announce = pairs, r.out.Map
	}
	for range r.All(set) {
		n++
	}
	announce(n)
	for key, value := range r.All(set) {
		if r.reply(key, depth); pairs != nil {
			r.reply(value, depth)
		}
	}
}
