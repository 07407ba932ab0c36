// Package script runs Lua as Redis does: with KEYS and ARGV, the redis library, its
// conversions of values and the form of its errors. It knows no command, and calls
// them through a Host.
package script

import (
	"crypto/sha1"
	"encoding/hex"
	"errors"
	"fmt"
	"strings"

	"github.com/zraft/zraft/fsm/internal/lua"
)

// MaxBytes bounds a script's text.
const MaxBytes = 1 << 20

// A Script is a text that has compiled.
type Script struct {
	SHA   string
	Bytes int // of its text
	Flags
	chunk *lua.Chunk
}

// Tokens returns how many the script has. Its memory goes by those.
func (s *Script) Tokens() int { return s.chunk.Tokens }

// Work returns what compiling it takes, in units of about one token.
func (s *Script) Work() int { return s.chunk.Work }

// A Source is a script's name and text. The text is either sent or stored.
type Source struct {
	SHA    []byte
	sent   []byte
	stored string
}

// Sent returns the source of a script that a client has sent.
func Sent(body []byte) Source { return Source{SHA: []byte(SHA(body)), sent: body} }

// Len returns the length of the text.
func (s Source) Len() int { return len(s.sent) + len(s.stored) }

// Flags are what a script's first line declares.
type Flags struct {
	Declared, NoWrites, AllowOOM bool
}

// SHA returns the name of a script.
func SHA(body []byte) string {
	sum := sha1.Sum(body)
	return hex.EncodeToString(sum[:])
}

// compile returns the reply to a bad script as its error, or ErrMemory.
func compile(source Source, maxTokens int) (s *Script, err error) {
	if source.Len() > MaxBytes {
		return nil, fmt.Errorf("ERR the script has %d bytes, and the limit is %d", source.Len(), MaxBytes)
	}
	body := source.stored + string(source.sent)
	s = &Script{SHA: string(source.SHA), Bytes: len(body)}
	if strings.HasPrefix(body, "#!") {
		end := strings.IndexByte(body, '\n')
		if end < 0 {
			return nil, errors.New("ERR Invalid script shebang")
		}
		if s.Flags, err = parseShebang(body[:end]); err != nil {
			return nil, err
		}
		body = body[end:] // which keeps the numbers of lines
	}
	if s.chunk, err = lua.Compile(body, "@user_script", maxTokens); err != nil {
		return nil, fmt.Errorf("ERR Error compiling script (new function): %w", err)
	}
	return s, nil
}

func parseShebang(line string) (Flags, error) {
	f, words := Flags{Declared: true}, strings.Fields(line)
	if words[0] != "#!lua" {
		return f, fmt.Errorf("ERR Unexpected engine in script shebang: %.128s", words[0])
	}
	for _, word := range words[1:] {
		flags, ok := strings.CutPrefix(word, "flags=")
		if !ok {
			return f, fmt.Errorf("ERR Unknown lua shebang option: %.128s", word)
		} else if flags == "" {
			continue
		}
		for flag := range strings.SplitSeq(flags, ",") {
			switch flag {
			case "no-writes":
				f.NoWrites = true
			case "allow-oom":
				f.AllowOOM = true
			case "allow-stale", "no-cluster", "allow-cross-slot-keys":
			default:
				return f, fmt.Errorf("ERR Unexpected flag in script shebang: %.128s", flag)
			}
		}
	}
	return f, nil
}
