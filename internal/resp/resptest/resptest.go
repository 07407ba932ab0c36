// Package resptest reads replies and conversation scripts for tests.
package resptest

import (
	"bufio"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"
)

// A Value is a parsed reply.
type Value struct {
	Kind  byte
	Text  string
	Items []Value
	Raw   string // exactly as it was sent
}

// Read reads one reply in either protocol.
func Read(r *bufio.Reader) (Value, error) {
	line, err := r.ReadString('\n')
	if err != nil {
		return Value{}, err
	}
	text, ok := strings.CutSuffix(line[1:], "\r\n")
	if !ok {
		return Value{}, fmt.Errorf("malformed reply %q", line)
	}
	v := Value{Kind: line[0], Text: text, Raw: line}
	n, _ := strconv.Atoi(text)
	switch {
	case strings.ContainsAny(line[:1], "$*") && n < 0:
		v.Kind, v.Text = '_', ""
	case strings.ContainsAny(line[:1], "$="):
		body := make([]byte, n+2)
		_, err = io.ReadFull(r, body)
		v.Text, v.Raw = string(body[:n]), line+string(body)
	case strings.ContainsAny(line[:1], "*~%>"):
		if v.Kind == '%' {
			n *= 2
		}
		raw := []byte(line)
		for range n {
			item, err := Read(r)
			if err != nil {
				return v, err
			}
			v.Items, raw = append(v.Items, item), append(raw, item.Raw...)
		}
		v.Text, v.Raw = "", string(raw)
	}
	return v, err
}

// String gives the form that scripts use: 1, "bulk", OK, nil, [a b], {key value}.
func (v Value) String() string {
	items := make([]string, len(v.Items))
	for i, item := range v.Items {
		items[i] = item.String()
	}
	switch v.Kind {
	case '_':
		return "nil"
	case '$', '=':
		return strconv.Quote(v.Text)
	case '*', '~', '>':
		return "[" + strings.Join(items, " ") + "]"
	case '%':
		return "{" + strings.Join(items, " ") + "}"
	}
	return v.Text
}

// Texts returns the text of each item.
func (v Value) Texts() []string {
	texts := make([]string, len(v.Items))
	for i, item := range v.Items {
		texts[i] = item.Text
	}
	return texts
}

// Encode returns a command as a client sends it.
func Encode(args ...string) string {
	command := fmt.Appendf(nil, "*%d\r\n", len(args))
	for _, arg := range args {
		command = fmt.Appendf(command, "$%d\r\n%s\r\n", len(arg), arg)
	}
	return string(command)
}

var word = regexp.MustCompile(`"(\\.|[^"\\])*"|\S+`)

// Split splits a line into words, which may be quoted as in Go.
func Split(line string) []string {
	words := word.FindAllString(line, -1)
	for i, w := range words {
		if unquoted, err := strconv.Unquote(w); err == nil {
			words[i] = unquoted
		}
	}
	return words
}

// Converse runs a script. A line that begins with "> " is a command, and the
// next line its reply, in which "…" stands for anything. Blank lines and lines
// that begin with "#" are passed over.
func Converse(t testing.TB, script string, do func(args ...string) Value) {
	t.Helper()
	var command string
	for line := range strings.Lines(script) {
		switch line = strings.TrimSpace(line); {
		case line == "" || line[0] == '#':
		case command == "" && strings.HasPrefix(line, "> "):
			command = line[2:]
		case command == "":
			t.Fatalf("script has the reply %q to no command", line)
		default:
			pattern := regexp.MustCompile("^" + strings.ReplaceAll(regexp.QuoteMeta(line), "…", ".*") + "$")
			if got := do(Split(command)...).String(); !pattern.MatchString(got) {
				t.Errorf("> %s\n got: %s\nwant: %s", command, got, line)
			}
			command = ""
		}
	}
	if command != "" {
		t.Fatalf("script has no reply to %q", command)
	}
}

// Seed returns the seed for a random test, and logs it. SEED in the
// environment repeats a run.
func Seed(t testing.TB) uint64 {
	t.Helper()
	seed := uint64(rand.Uint32())
	if text := os.Getenv("SEED"); text != "" {
		var err error
		if seed, err = strconv.ParseUint(text, 10, 64); err != nil {
			t.Fatalf("SEED: %v", err)
		}
	}
	t.Logf("repeat with SEED=%d", seed)
	return seed
}
