package library

import (
	"fmt"
	"math"
	"strconv"

	"github.com/zraft/zraft/fsm/internal/lua"
)

// This is lua-cjson 2.1.0. Its settings last for one run.

var jsonNull = lua.Of(new(lua.Userdata))

var jsonConstants = map[string]lua.Value{"null": jsonNull, "_NAME": lua.String("cjson"), "_VERSION": lua.String("2.1.0")}

// maxJSONDepth bounds both settings for depth.
const maxJSONDepth = 10_000

type jsonSettings struct {
	encodeDepth, decodeDepth, precision int
	sparseRatio, sparseSafe             int
	// These are switches: true, false or "null".
	convertSparse, encodeInvalid, decodeInvalid, keepBuffer lua.Value
}

func (s *jsonSettings) Reset() {
	on, off := lua.Bool(true), lua.Bool(false)
	*s = jsonSettings{1000, 1000, 14, 2, 10, off, off, on, on}
}

func settings(a lua.Args) *jsonSettings { return lua.State[jsonSettings](a.Run) }

var jsonFunctions = functions{
	"encode": encodeJSON, "decode": decodeJSON,
	"encode_max_depth":        func(a lua.Args) { setNumber(a, 1, &settings(a).encodeDepth, 1, maxJSONDepth) },
	"decode_max_depth":        func(a lua.Args) { setNumber(a, 1, &settings(a).decodeDepth, 1, maxJSONDepth) },
	"encode_number_precision": func(a lua.Args) { setNumber(a, 1, &settings(a).precision, 1, 14) },
	"encode_invalid_numbers":  func(a lua.Args) { setSwitch(a, &settings(a).encodeInvalid) },
	"decode_invalid_numbers":  func(a lua.Args) { setSwitch(a, &settings(a).decodeInvalid) },
	"encode_keep_buffer":      func(a lua.Args) { setSwitch(a, &settings(a).keepBuffer) },
	"encode_sparse_array": func(a lua.Args) {
		setSwitch(a, &settings(a).convertSparse)
		setNumber(a, 2, &settings(a).sparseRatio, 0, math.MaxInt32)
		setNumber(a, 3, &settings(a).sparseSafe, 0, math.MaxInt32)
	},
}

func setNumber(a lua.Args, i int, setting *int, least, most int) {
	n := a.IntOr(i, *setting)
	if n < least || n > most {
		a.Bad(1, fmt.Sprintf("expected integer between %d and %d", least, most))
	}
	*setting = n
	a.Push(lua.Int(n))
}

func setSwitch(a lua.Args, setting *lua.Value) {
	switch word, _ := a.At(1).Text(); {
	case a.At(1).IsNil():
	case word == "on", word == "off":
		*setting = lua.Bool(word == "on")
	case word == "null", a.At(1).Type() == "boolean":
		*setting = a.At(1)
	default:
		a.Bad(1, "invalid option '"+a.Text(1)+"'")
	}
	a.Push(*setting)
}

type jsonEncoder struct {
	buffer
	*jsonSettings
}

func encodeJSON(a lua.Args) {
	if len(a.Values) != 1 {
		a.Bad(1, "expected 1 argument")
	}
	e := jsonEncoder{buffer{Thread: a.Thread}, settings(a)}
	e.value(a.At(1), 1)
	e.push()
}

func (e *jsonEncoder) refuse(v lua.Value, reason string) {
	e.Fail("Cannot serialise " + v.Type() + ": " + reason)
}

func (e *jsonEncoder) value(v lua.Value, depth int) {
	e.Spend(6)
	switch v.Type() {
	case "string":
		s, _ := v.Text()
		e.text(s)
	case "number":
		e.number(v)
	case "boolean":
		e.add(strconv.FormatBool(v.True()))
	case "table":
		if depth > e.encodeDepth {
			e.Fail(fmt.Sprintf("Cannot serialise, excessive nesting (%d)", depth))
		}
		e.UseStack(nestingStackBytes * depth)
		e.table(lua.As[*lua.Table](v), depth+1)
	case "nil", "userdata":
		e.add("null")
	default:
		e.refuse(v, "type not supported")
	}
}

func (e *jsonEncoder) number(v lua.Value) {
	e.Spend(20)
	switch f, _ := v.Number(); {
	case !math.IsNaN(f) && !math.IsInf(f, 0):
		e.add(lua.FormatNumber(f, e.precision))
	case !e.encodeInvalid.True():
		e.refuse(v, "must not be NaN or Inf")
	case e.encodeInvalid.Type() == "string":
		e.add("null")
	case math.IsNaN(f):
		e.add("nan")
	default:
		e.add(lua.FormatNumber(f, 1))
	}
}

var jsonEscapes = func() (escapes [256]string) {
	for c := range escapes {
		if c < ' ' || c == 0x7F {
			escapes[c] = fmt.Sprintf(`\u%04x`, c)
		}
	}
	for i, c := range []byte(jsonEscaped) {
		escapes[c] = `\` + jsonEscapeLetters[i:i+1]
	}
	return escapes
}()

const jsonEscaped, jsonEscapeLetters = "\"\\/\b\f\n\r\t", `"\/bfnrt`

func (e *jsonEncoder) text(s string) {
	e.Spend(len(s) / 4)
	e.addByte('"')
	start := 0
	for i := range len(s) {
		if escape := jsonEscapes[s[i]]; escape != "" {
			e.Spend(1)
			e.add(s[start:i])
			e.add(escape)
			start = i + 1
		}
	}
	e.add(s[start:])
	e.addByte('"')
}

// arrayShape returns the highest key and the number of keys, if all are positive integers.
func arrayShape(t *lua.Thread, table *lua.Table) (highest, count int, ok bool) {
	for key := range t.All(table) {
		f, isNumber := key.Number()
		if !isNumber || f < 1 || f > math.MaxInt32 || f != math.Floor(f) {
			return 0, 0, false
		}
		highest, count = max(highest, int(f)), count+1
	}
	return highest, count, true
}

func (e *jsonEncoder) table(table *lua.Table, depth int) {
	n, count, _ := arrayShape(e.Thread, table)
	if e.sparseRatio > 0 && n > count*e.sparseRatio && n > e.sparseSafe {
		if n = 0; !e.convertSparse.True() {
			e.refuse(lua.Of(table), "excessively sparse array")
		}
	}
	if n > 0 {
		for i, before := 1, byte('['); i <= n; i, before = i+1, ',' {
			e.addByte(before)
			e.value(table.At(i), depth)
		}
		e.addByte(']')
		return
	}
	e.addByte('{')
	before := ""
	for key, v := range e.All(table) {
		e.add(before)
		switch before = ","; key.Type() {
		case "string":
			e.value(key, depth)
		case "number":
			e.addByte('"')
			e.number(key)
			e.addByte('"')
		default:
			e.refuse(key, "table key must be a number or string")
		}
		e.addByte(':')
		e.value(v, depth)
	}
	e.addByte('}')
}
