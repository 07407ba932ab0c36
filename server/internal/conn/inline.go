package conn

import (
	"bytes"
	"encoding/hex"
	"strings"
)

const spaces = " \t\n\v\f\r"

// splitInline splits a typed line by Redis's rules. It reports false if a quote
// is left open, or is closed in the middle of a word.
func splitInline(line []byte) (args [][]byte, ok bool) {
	line, _, _ = bytes.Cut(line, []byte{0})
	for {
		if line = bytes.TrimLeft(line, spaces); len(line) == 0 {
			return args, true
		}
		end := bytes.IndexAny(line, " \t\n\r\"'")
		if end < 0 {
			end = len(line)
		}
		arg := bytes.Clone(line[:end])
		if line = line[end:]; len(line) > 0 && (line[0] == '"' || line[0] == '\'') {
			if arg, line, ok = appendQuoted(arg, line); !ok {
				return nil, false
			}
		}
		args = append(args, arg)
	}
}

// appendQuoted decodes the quoted text that s begins with.
func appendQuoted(arg, s []byte) (_, rest []byte, ok bool) {
	quote := s[0]
	for s = s[1:]; len(s) > 0; {
		c, size := s[0], 1
		switch {
		case c == quote:
			return arg, s[1:], len(s) == 1 || strings.IndexByte(spaces, s[1]) >= 0
		case c != '\\' || len(s) == 1:
		case quote == '"':
			c, size = unescape(s)
		case s[1] == '\'':
			c, size = '\'', 2
		}
		arg, s = append(arg, c), s[size:]
	}
	return nil, nil, false
}

// unescape decodes the escape that s begins with.
func unescape(s []byte) (c byte, size int) {
	if len(s) >= 4 && s[1] == 'x' {
		if decoded, err := hex.AppendDecode(nil, s[2:4]); err == nil {
			return decoded[0], 4
		}
	}
	if i := strings.IndexByte("nrtba", s[1]); i >= 0 {
		return "\n\r\t\b\a"[i], 2
	}
	return s[1], 2
}
