package conn

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"strconv"

	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/number"
)

// Limits bound one request, and the replies that one client has not read.
type Limits struct {
	RequestBytes int // of all arguments together
	Arguments    int
	InlineBytes  int
	OutputBytes  int
}

// A ProtocolError is input after which the connection cannot go on.
type ProtocolError string

func (e ProtocolError) Error() string { return "ERR Protocol error: " + string(e) }

// ErrHTTP reports a web request. A page can make a browser send one here, with
// commands in its body.
var ErrHTTP = errors.New("an HTTP request arrived on the RESP port")

// A framer turns a client's bytes into whole, well-formed RESP commands. It
// looks at each byte of an argument once, however the bytes are split up.
type framer struct {
	limits Limits

	out       []byte // whole commands, then the start of one more
	whole     int    // how much of out is whole commands
	commands  int    // how many those are
	arguments int    // and how many they have

	args     int // in the unfinished command
	argsLeft int // of those, counting the current one
	bulkLeft int // of the current argument and its CRLF
	size     int // of the command's arguments so far
}

// feed consumes as much of in as it can, up to the given number of whole
// commands, and returns the rest.
func (f *framer) feed(in []byte, maxCommands int) ([]byte, error) {
	for len(in) > 0 && f.commands < maxCommands {
		if f.bulkLeft > 0 {
			n := min(f.bulkLeft, len(in))
			f.out, in = append(f.out, in[:n]...), in[n:]
			if f.bulkLeft -= n; f.bulkLeft == 0 {
				if err := f.endArgument(); err != nil {
					return in, err
				}
			}
			continue
		}
		end := bytes.IndexByte(in, '\n')
		if end > f.limits.InlineBytes+1 || end < 0 && len(in) > f.limits.InlineBytes+1 {
			return in, f.lineTooLong(in[0])
		}
		if end < 0 {
			break
		}
		if err := f.line(in[:end+1]); err != nil {
			return in, err
		}
		in = in[end+1:]
	}
	return in, nil
}

func (f *framer) lineTooLong(first byte) error {
	switch {
	case f.argsLeft > 0:
		return ProtocolError("too big bulk count string")
	case first == '*':
		return ProtocolError("too big mbulk count string")
	}
	return ProtocolError("too big inline request")
}

func (f *framer) line(line []byte) error {
	switch {
	case f.argsLeft > 0:
		return f.beginArgument(line)
	case line[0] == '*':
		return f.beginCommand(line)
	}
	return f.inline(line)
}

// length reads the number in a line such as "$5\r\n".
func length(line []byte) (int64, bool) {
	if len(line) < 4 || line[len(line)-2] != '\r' {
		return 0, false
	}
	return number.ParseInt(line[1 : len(line)-2])
}

func (f *framer) beginCommand(line []byte) error {
	switch n, ok := length(line); {
	case !ok || n > math.MaxInt32:
		return ProtocolError("invalid multibulk length")
	case n > int64(f.limits.Arguments):
		return ProtocolError(fmt.Sprintf("invalid multibulk length: the limit is %d arguments", f.limits.Arguments))
	case n > 0: // Redis passes over an empty or null array
		f.out, f.args, f.argsLeft, f.size = append(f.out, line...), int(n), int(n), 0
	}
	return nil
}

func (f *framer) beginArgument(line []byte) error {
	const redisLimit = 512 << 20
	switch n, ok := length(line); {
	case line[0] != '$':
		return ProtocolError("expected '$', got '" + string(line[:1]) + "'")
	case !ok || n < 0 || n > redisLimit:
		return ProtocolError("invalid bulk length")
	case n > int64(f.limits.RequestBytes-f.size):
		return ProtocolError(fmt.Sprintf("invalid bulk length: the limit is %d bytes in a request", f.limits.RequestBytes))
	default:
		f.out, f.bulkLeft, f.size = append(f.out, line...), int(n)+2, f.size+int(n)
		return nil
	}
}

func (f *framer) endArgument() error {
	if n := len(f.out); f.out[n-2] != '\r' || f.out[n-1] != '\n' {
		return ProtocolError("invalid bulk length: the argument does not end there")
	}
	if f.argsLeft--; f.argsLeft == 0 {
		f.endCommand(f.args)
	}
	return nil
}

func (f *framer) endCommand(args int) {
	f.whole, f.commands, f.arguments = len(f.out), f.commands+1, f.arguments+args
}

func (f *framer) inline(line []byte) error {
	if isHTTP(bytes.Fields(line)) {
		return ErrHTTP
	}
	args, ok := splitInline(line)
	if !ok {
		return ProtocolError("unbalanced quotes in request")
	}
	if len(args) == 0 {
		return nil
	}
	f.header('*', len(args))
	for _, arg := range args {
		f.header('$', len(arg))
		f.out = append(append(f.out, arg...), "\r\n"...)
	}
	f.endCommand(len(args))
	return nil
}

func (f *framer) header(kind byte, n int) {
	f.out = append(strconv.AppendInt(append(f.out, kind), int64(n), 10), "\r\n"...)
}

func isHTTP(words [][]byte) bool {
	if len(words) == 0 {
		return false
	}
	requestLine := len(words) == 3 && bytes.HasPrefix(words[2], []byte("HTTP/")) && len(words[2]) == len("HTTP/1.1")
	return requestLine || command.Is(words[0], "post") || command.Is(words[0], "host:")
}
