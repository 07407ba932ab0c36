package library

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/zraft/zraft/fsm/internal/lua"
)

// A jsonToken has the name by which cjson's errors know it.
type jsonToken struct {
	name  string
	value lua.Value // nil unless it is a whole value
	at    int
}

var jsonSymbols = map[byte]string{
	'{': "T_OBJ_BEGIN", '}': "T_OBJ_END", '[': "T_ARR_BEGIN", ']': "T_ARR_END", ':': "T_COLON", ',': "T_COMMA", 0: "T_END",
}

type jsonDecoder struct {
	*lua.Thread
	*jsonSettings
	text string
	at   int
}

func decodeJSON(a lua.Args) {
	if len(a.Values) != 1 {
		a.Bad(1, "expected 1 argument")
	}
	d := jsonDecoder{Thread: a.Thread, jsonSettings: settings(a), text: a.Text(1)}
	if len(d.text) >= 2 && (d.text[0] == 0 || d.text[1] == 0) {
		a.Fail("JSON parser does not support UTF-16 or UTF-32")
	}
	a.Spend(len(d.text) / 4)
	v := d.value(d.next(), 1)
	d.expect(d.next(), "T_END", "the end")
	a.Push(v)
}

func (d *jsonDecoder) expect(tok jsonToken, name, wanted string) {
	if tok.name != name {
		d.Fail(fmt.Sprintf("Expected %s but found %s at character %d", wanted, tok.name, tok.at+1))
	}
}

func (d *jsonDecoder) value(tok jsonToken, depth int) lua.Value {
	if !tok.value.IsNil() {
		return tok.value
	}
	closer, what := "T_ARR_END", "array"
	if tok.name != "T_ARR_BEGIN" {
		d.expect(tok, "T_OBJ_BEGIN", "value")
		closer, what = "T_OBJ_END", "object"
	}
	if depth > d.decodeDepth {
		d.Fail(fmt.Sprintf("Found too many nested data structures (%d) at character %d", depth, d.at))
	}
	d.UseStack(nestingStackBytes * depth)
	table := d.NewTable()
	if tok = d.next(); tok.name == closer {
		return lua.Of(table)
	}
	for i := 1; ; i, tok = i+1, d.next() {
		key := lua.Int(i)
		if what == "object" {
			d.expect(tok, "T_STRING", "object key string")
			d.expect(d.next(), "T_COLON", "colon")
			key, tok = tok.value, d.next()
		}
		d.Set(table, key, d.value(tok, depth+1))
		if tok = d.next(); tok.name == closer {
			return lua.Of(table)
		} else if tok.name != "T_COMMA" {
			d.expect(tok, "T_COMMA", "comma or "+what+" end")
		}
	}
}

func (d *jsonDecoder) next() jsonToken {
	d.Spend(8)
	rest := strings.TrimLeft(d.text[d.at:], " \t\r\n")
	d.at = len(d.text) - len(rest)
	tok := jsonToken{name: "T_END", at: d.at}
	word := func(text, name string, v lua.Value) bool {
		if strings.HasPrefix(rest, text) {
			tok.name, tok.value, d.at = name, v, d.at+len(text)
		}
		return !tok.value.IsNil()
	}
	switch {
	case rest == "":
	case rest[0] == '"':
		return d.quoted()
	case jsonSymbols[rest[0]] != "":
		tok.name = jsonSymbols[rest[0]]
		d.at++
	case word("true", "T_BOOLEAN", lua.Bool(true)), word("false", "T_BOOLEAN", lua.Bool(false)), word("null", "T_NULL", jsonNull):
	default:
		return d.number(rest)
	}
	return tok
}

var (
	// cNumber is what strtod takes, and strictStart how a number begins in JSON.
	cNumber     = regexp.MustCompile(`(?i)^[+-]?(0x[0-9a-f]+|inf(inity)?|nan|(\d+\.?\d*|\.\d+)(e[+-]?\d+)?)`)
	strictStart = regexp.MustCompile(`^-?([1-9]|0([^0-9xX]|$))`)
)

func (d *jsonDecoder) number(rest string) jsonToken {
	tok := jsonToken{name: "invalid token", at: d.at}
	text := rest[:len(rest)-len(strings.TrimLeft(rest, "0123456789"))]
	if text == "" || len(text) < len(rest) && strings.IndexByte(".eExX", rest[len(text)]) >= 0 {
		text = cNumber.FindString(rest)
		d.Spend(50 + 5*len(text))
	}
	numeric := rest[0] == '-' || inClass('d', rest[0])
	switch {
	case rest[0] == '.', !numeric && (text == "" || !d.decodeInvalid.True()):
	case text == "", !d.decodeInvalid.True() && !strictStart.MatchString(text[:min(len(text), 3)]):
		tok.name = "invalid number"
	default:
		f, _ := d.ToNumber(lua.String(text))
		tok.name, tok.value, d.at = "T_NUMBER", lua.Number(f), d.at+len(text)
	}
	return tok
}

func (d *jsonDecoder) quoted() jsonToken {
	start, b := d.at, buffer{Thread: d.Thread}
	for d.at++; ; {
		rest := d.text[d.at:]
		plain := strings.IndexAny(rest, "\"\\\x00")
		if plain < 0 || rest[plain] == 0 {
			return jsonToken{name: "unexpected end of string", at: d.at + int(min(uint(plain), uint(len(rest))))}
		}
		if d.at += plain; rest[plain] == '"' && b.size == 0 {
			d.at++
			return jsonToken{"T_STRING", d.Slice(rest[:plain]), start}
		}
		if b.add(rest[:plain]); rest[plain] == '"' {
			d.at++
			return jsonToken{"T_STRING", b.finish(), start}
		}
		if problem := d.escape(&b); problem != "" {
			return jsonToken{name: problem, at: d.at}
		}
	}
}

func (d *jsonDecoder) escape(b *buffer) (problem string) {
	d.Spend(5)
	rest := d.text[d.at:]
	if len(rest) > 1 && rest[1] != 'u' {
		if i := strings.IndexByte(jsonEscapeLetters, rest[1]); i >= 0 {
			b.addByte(jsonEscaped[i])
			d.at += 2
			return ""
		}
	}
	if !strings.HasPrefix(rest, `\u`) {
		return "invalid escape code"
	}
	r, size := codeUnit(rest), 6
	if utf16.IsSurrogate(r) {
		if r, size = utf16.DecodeRune(r, codeUnit(rest[6:])), 12; r == utf8.RuneError {
			r = -1
		}
	}
	if r < 0 {
		return "invalid unicode escape code"
	}
	b.add(string(r))
	d.at += size
	return ""
}

// codeUnit reads \uXXXX, or returns -1.
func codeUnit(s string) rune {
	if len(s) < 6 || !strings.HasPrefix(s, `\u`) {
		return -1
	}
	n, err := strconv.ParseUint(s[2:6], 16, 16)
	if err != nil {
		return -1
	}
	return rune(n)
}
