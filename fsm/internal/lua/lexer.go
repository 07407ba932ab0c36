package lua

import (
	"fmt"
	"slices"
	"strings"
)

// A SyntaxError is why a chunk does not compile.
type SyntaxError string

func (e SyntaxError) Error() string { return string(e) }

// A token's kind is its own text if it is a keyword or a symbol, or one of these.
const (
	nameToken   = "<name>"
	numberToken = "<number>"
	stringToken = "<string>"
	endToken    = "<eof>"
)

var keywords = strings.Fields("and break do else elseif end false for function if in local nil not or repeat return then true until while")

type token struct {
	kind  string
	raw   string // as an error quotes it
	value Value
	line  int // on which it ends
}

type lexer struct {
	work   int // beyond reading each byte
	left   int // tokens that the chunk may still have
	chunk  *Chunk
	source string
	at     int
	line   int
}

func (l *lexer) fail(message, near string) {
	message = fmt.Sprintf("%s:%d: %s", l.chunk.short, l.line, message)
	if near != "" {
		near, _, _ = strings.Cut(near[:min(len(near), 256)], "\x00")
		message += " near '" + near + "'"
	}
	panic(SyntaxError(message))
}

func (l *lexer) rest() string { return l.source[l.at:] }

func isDigit(c byte) bool  { return '0' <= c && c <= '9' }
func isLetter(c byte) bool { return 'a' <= c|0x20 && c|0x20 <= 'z' || c == '_' }

func (l *lexer) skipWhile(belongs func(byte) bool) {
	for l.at < len(l.source) && belongs(l.source[l.at]) {
		l.at++
	}
}

// accept takes one of the given bytes, if it is next.
func (l *lexer) accept(chars string) bool {
	ok := l.at < len(l.source) && strings.IndexByte(chars, l.source[l.at]) >= 0
	if ok {
		l.at++
	}
	return ok
}

// newline takes a line break of any kind, if one is next.
func (l *lexer) newline() bool {
	switch {
	case l.accept("\n"):
		l.accept("\r")
	case l.accept("\r"):
		l.accept("\n")
	default:
		return false
	}
	l.line++
	return true
}

func (l *lexer) skipBlanks() {
	for {
		switch {
		case l.newline(), l.accept(spaces):
		case strings.HasPrefix(l.rest(), "--"):
			if l.at += 2; l.bracketLevel() >= 0 {
				l.longString("comment")
			} else {
				l.skipWhile(func(c byte) bool { return c != '\n' && c != '\r' })
			}
		default:
			return
		}
	}
}

func (l *lexer) next() token {
	if l.left--; l.left < 0 {
		panic(halt{ErrMemory})
	}
	l.skipBlanks()
	start, rest := l.at, l.rest()
	var tok token
	switch {
	case rest == "":
		return token{kind: endToken, raw: endToken, line: l.line}
	case isLetter(rest[0]):
		l.skipWhile(func(c byte) bool { return isLetter(c) || isDigit(c) })
		if tok.kind = l.source[start:l.at]; !slices.Contains(keywords, tok.kind) {
			tok.kind = nameToken
		}
	case isDigit(rest[0]), rest[0] == '.' && len(rest) > 1 && isDigit(rest[1]):
		tok = token{kind: numberToken, value: l.number()}
	case rest[0] == '"', rest[0] == '\'':
		tok = token{kind: stringToken, value: String(l.quotedString())}
	case l.bracketLevel() >= 0:
		tok = token{kind: stringToken, value: String(l.longString("string"))}
	case strings.HasPrefix(rest, "[="):
		l.fail("invalid long string delimiter", "["+rest[1:len(rest)-len(strings.TrimLeft(rest[1:], "="))])
	default:
		tok.kind = rest[:1]
		for _, symbol := range []string{"..", "...", "==", "~=", "<=", ">="} {
			if strings.HasPrefix(rest, symbol) {
				tok.kind = symbol
			}
		}
		l.at += len(tok.kind)
	}
	if tok.raw, tok.line = l.source[start:l.at], l.line; rest[0] < ' ' {
		tok.raw = fmt.Sprintf("char(%d)", rest[0])
	}
	return tok
}

func (l *lexer) number() Value {
	start := l.at
	l.skipWhile(func(c byte) bool { return isDigit(c) || c == '.' })
	if l.accept("eE") {
		l.accept("+-")
	}
	l.skipWhile(func(c byte) bool { return isLetter(c) || isDigit(c) })
	l.toil(4 * parsingFuel(l.source[start:l.at]))
	f, ok := ParseNumber(l.source[start:l.at])
	if !ok {
		l.fail("malformed number", l.source[start:l.at])
	}
	return Number(f)
}

func (l *lexer) quotedString() string {
	quote := l.rest()[:1]
	s := []byte(quote)
	for l.at++; !l.accept(quote); {
		switch {
		case l.at == len(l.source):
			l.fail("unfinished string", endToken)
		case strings.IndexByte("\r\n", l.source[l.at]) >= 0:
			l.fail("unfinished string", string(s))
		case l.accept(`\`):
			s = l.escape(s)
		default:
			s = append(s, l.source[l.at])
			l.at++
		}
	}
	return string(s[1:])
}

// escape appends what follows a backslash.
func (l *lexer) escape(s []byte) []byte {
	if l.newline() {
		return append(s, '\n')
	} else if l.at == len(l.source) {
		return s
	}
	c := l.source[l.at]
	if !isDigit(c) {
		if i := strings.IndexByte("abfnrtv", c); i >= 0 {
			c = "\a\b\f\n\r\t\v"[i]
		}
		l.at++
		return append(s, c)
	}
	code := 0
	for end := min(l.at+3, len(l.source)); l.at < end && isDigit(l.source[l.at]); l.at++ {
		code = 10*code + int(l.source[l.at]-'0')
	}
	if code > 255 {
		l.fail("escape sequence too large", string(s))
	}
	return append(s, byte(code))
}

// bracketLevel returns the number of equals signs in the long bracket that opens next, or -1.
func (l *lexer) bracketLevel() int {
	inner, opened := strings.CutPrefix(l.rest(), "[")
	if after := strings.TrimLeft(inner, "="); opened && strings.HasPrefix(after, "[") {
		return len(inner) - len(after)
	}
	return -1
}

func (l *lexer) longString(what string) string {
	level := l.bracketLevel()
	closing := "]" + strings.Repeat("=", level) + "]"
	l.at += len(closing)
	l.newline()
	end := len(l.source)
	if i := strings.Index(l.rest(), closing); i >= 0 {
		end = l.at + i
	}
	var s []byte
	for l.at < end {
		if level == 0 && strings.HasPrefix(l.rest(), "[[") {
			l.fail("nesting of [[...]] is deprecated", "[")
		}
		if l.newline() {
			s = append(s, '\n')
		} else {
			s = append(s, l.source[l.at])
			l.at++
		}
	}
	if end == len(l.source) {
		l.fail("unfinished long "+what, endToken)
	}
	l.at += len(closing)
	return string(s)
}

// toil bounds the time of compiling by the length of the source. No program that is
// meant to be run comes near it.
func (l *lexer) toil(work int) {
	if l.work += work; l.work > 1<<20+100*len(l.source) {
		l.fail("chunk is too complex to compile", "")
	}
}
