package library

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/zraft/zraft/fsm/internal/lua"
)

var stringFunctions = functions{
	"byte": codes, "char": fromCodes, "rep": repeat, "format": format,
	"find": find(true), "match": find(false), "gmatch": gmatch, "gfind": gmatch, "gsub": gsub,
	"len":     func(a lua.Args) { a.Push(lua.Int(len(a.Text(1)))) },
	"sub":     func(a lua.Args) { a.Push(a.Slice(between(a.Text(1), a.Int(2), a.IntOr(3, -1)))) },
	"dump":    dump,
	"lower":   rewrite(func(s []byte) { flipCase(s, 'A', 'Z') }),
	"upper":   rewrite(func(s []byte) { flipCase(s, 'a', 'z') }),
	"reverse": rewrite(slices.Reverse[[]byte]),
}

// dump gives only the signature of bytecode. There is none here, and Redis loads none either.
func dump(a lua.Args) {
	if f := lua.As[*lua.Function](a.At(1)); f == nil {
		a.Expected(1, "function")
	} else if f.IsBuiltin() {
		a.Fail("unable to dump given function")
	}
	a.Push(lua.String("\x1bLuaQ"))
}

// position resolves one that may count from the end.
func position(s string, i int) int {
	if i < 0 {
		return max(i+len(s)+1, 0)
	}
	return i
}

func between(s string, first, last int) string {
	first, last = max(position(s, first), 1), min(position(s, last), len(s))
	if first > last {
		return ""
	}
	return s[first-1 : last]
}

func codes(a lua.Args) {
	s, first := a.Text(1), a.IntOr(2, 1)
	if s = between(s, first, a.IntOr(3, position(s, first))); len(s) >= maxResults {
		a.Fail("stack overflow (string slice too long)")
	}
	for i := range len(s) {
		a.Push(lua.Int(int(s[i])))
	}
}

func fromCodes(a lua.Args) {
	b := buffer{Thread: a.Thread}
	for i := 1; i <= len(a.Values); i++ {
		code := a.Int(i)
		if code < 0 || code > math.MaxUint8 {
			a.Bad(i, "invalid value")
		}
		b.addByte(byte(code))
	}
	b.push()
}

func repeat(a lua.Args) {
	s, n := a.Text(1), min(max(a.Int(2), 0), math.MaxInt32)
	a.Allocate(len(s) * n)
	a.Push(a.Slice(strings.Repeat(s, n)))
}

func rewrite(change func([]byte)) func(lua.Args) {
	return func(a lua.Args) {
		s := a.Text(1)
		a.Allocate(len(s))
		bytes := []byte(s)
		change(bytes)
		a.Push(a.String(string(bytes)))
	}
}

func flipCase(s []byte, from, to byte) {
	for i, c := range s {
		if from <= c && c <= to {
			s[i] ^= 'a' - 'A'
		}
	}
}

const formatFuel = 40

// A directive is one of C's printf.
type directive struct {
	flags            string
	width, precision int // the latter is -1 if there is none
	verb             byte
}

func parseDirective(a lua.Args, s string) (d directive, rest string) {
	head := s[:min(len(s), 6)]
	rest = s[len(head)-len(strings.TrimLeft(head, "-+ #0")):]
	if d.flags, d.precision = s[:len(s)-len(rest)], -1; len(d.flags) > 5 {
		a.Fail("invalid format (repeated flags)")
	}
	twoDigits := func() (n int) {
		for i := 0; rest != "" && inClass('d', rest[0]); i++ {
			if i == 2 {
				a.Fail("invalid format (width or precision too long)")
			}
			n, rest = 10*n+int(rest[0]-'0'), rest[1:]
		}
		return n
	}
	if d.width = twoDigits(); strings.HasPrefix(rest, ".") {
		rest = rest[1:]
		d.precision = twoDigits()
	}
	if rest == "" {
		a.Fail("invalid option '%' to 'format'")
	}
	d.verb = rest[0]
	return d, rest[1:]
}

// inGo returns the directive for package fmt, with another verb and without some flags.
func (d directive) inGo(verb byte, without string) string {
	text := "%" + strings.Map(func(flag rune) rune {
		if strings.ContainsRune(without, flag) {
			return -1
		}
		return flag
	}, d.flags)
	if d.width > 0 {
		text += fmt.Sprint(d.width)
	}
	if d.precision >= 0 {
		text += fmt.Sprint(".", d.precision)
	}
	return text + string(verb)
}

// pad counts bytes, where package fmt would count runes.
func (d directive) pad(s string) string {
	padding := strings.Repeat(" ", max(d.width-len(s), 0))
	if strings.Contains(d.flags, "-") {
		return s + padding
	}
	return padding + s
}

func format(a lua.Args) {
	b, rest := buffer{Thread: a.Thread}, a.Text(1)
	for i := 1; ; {
		literal, after, found := strings.Cut(rest, "%")
		if b.add(literal); !found {
			b.push()
			return
		}
		if a.Spend(2); strings.HasPrefix(after, "%") {
			b.addByte('%')
			rest = after[1:]
			continue
		}
		if i++; i > len(a.Values) {
			a.Bad(i, "no value")
		}
		var d directive
		d, rest = parseDirective(a, after)
		a.Spend(formatFuel)
		d.write(&b, a, i)
	}
}

func (d directive) write(b *buffer, a lua.Args, i int) {
	switch d.verb {
	case 'c':
		s, _, _ := strings.Cut(d.pad(string([]byte{byte(a.Int(i))})), "\x00")
		b.add(s)
	case 'd', 'i':
		b.add(fmt.Sprintf(d.inGo('d', "#"), a.Int(i)))
	case 'u', 'o', 'x', 'X':
		n, verb := unsigned(a.Number(i)), d.verb
		if verb == 'u' {
			verb = 'd'
		}
		if n == 0 {
			d.flags = strings.ReplaceAll(d.flags, "#", "")
		}
		b.add(fmt.Sprintf(d.inGo(verb, "+ "), n))
	case 'e', 'E', 'f', 'g', 'G':
		d.writeFloat(b, a.Number(i))
	case 'q':
		quote(b, a.Text(i))
	case 's':
		s := a.Text(i)
		if d.precision >= 0 || len(s) < 100 { // and then C ends it at a zero
			s = s[:min(len(s), int(uint32(d.precision)))]
			s, _, _ = strings.Cut(s, "\x00")
		}
		b.add(d.pad(s))
	default:
		a.Fail(fmt.Sprintf("invalid option '%%%s' to 'format'", []byte{d.verb}))
	}
}

// unsigned converts as x86 does.
func unsigned(f float64) uint64 {
	if f >= 1<<63 {
		return uint64(lua.Truncate(f-1<<63)) ^ 1<<63
	}
	return uint64(lua.Truncate(f))
}

func (d directive) writeFloat(b *buffer, f float64) {
	if !math.IsNaN(f) && !math.IsInf(f, 0) {
		if d.precision < 0 {
			d.precision = 6
		}
		_, exponent := math.Frexp(f) // far from zero, many digits are slow to work out
		b.Spend(10*d.precision + 3*max(exponent, -exponent))
		b.add(fmt.Sprintf(d.inGo(d.verb, ""), f))
		return
	}
	s := lua.FormatNumber(f, 1)
	if s[0] != '-' && strings.Contains(d.flags, "+") {
		s = "+" + s
	}
	if d.verb < 'a' {
		s = strings.ToUpper(s)
	}
	b.add(d.pad(s))
}

var quoted = strings.NewReplacer(`"`, `\"`, `\`, `\\`, "\n", "\\\n", "\r", `\r`, "\x00", `\000`)

func quote(b *buffer, s string) {
	b.Spend(len(s))
	b.Allocate(4 * len(s))
	b.add(`"` + quoted.Replace(s) + `"`)
}
