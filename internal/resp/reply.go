package resp

import (
	"bytes"
	"errors"

	"github.com/zraft/zraft/internal/number"
	"github.com/zraft/zraft/internal/wire"
)

// A Reply is the encoded answer to one command. Parts of a large one are only
// rendered as it is sent.
type Reply struct {
	data  []byte
	later []part
}

// Raw returns a reply that is already encoded.
func Raw(encoded []byte) Reply { return Reply{data: encoded} }

// Error returns an error reply, which is the same in both protocols.
func Error(message string) Reply {
	var w Writer
	w.Error(message)
	return Raw(w.buf)
}

// Kind returns the reply's first byte, or zero if it is empty.
func (r Reply) Kind() byte {
	if len(r.data) == 0 {
		return 0
	}
	return r.data[0]
}

// Size returns about how much memory the reply holds, beside data that it shares.
func (r Reply) Size() int {
	size := 48 + len(r.data)
	for _, p := range r.later {
		size += max(p.size, 1024)
	}
	return size
}

// IsError reports whether the reply is an error.
func (r Reply) IsError() bool { return len(r.data) > 0 && r.data[0] == '-' }

// ErrorCode returns the first word of an error, such as WRONGTYPE.
func (r Reply) ErrorCode() []byte {
	code, _, _ := bytes.Cut(r.data[1:], []byte(" "))
	return code
}

// Message returns the text of an error, which begins with its code.
func (r Reply) Message() string { return string(r.data[1 : len(r.data)-2]) }

// IsNull reports whether the reply is a null of any kind.
func (r Reply) IsNull() bool {
	return string(r.data) == "_\r\n" || string(r.data) == "*-1\r\n" || string(r.data) == "$-1\r\n"
}

// Rendered returns the reply's bytes, unless some of them are yet to be rendered.
func (r Reply) Rendered() (data []byte, ok bool) { return r.data, len(r.later) == 0 }

// Stream passes the reply to sink piece by piece. Sink must not keep a piece.
func (r Reply) Stream(sink func([]byte) error) error {
	if len(r.later) == 0 {
		return sink(r.data)
	}
	w, done := Writer{sink: sink}, 0
	for _, p := range r.later {
		w.raw(r.data[done:p.at])
		done, w.RESP3 = p.at, p.resp3
		p.render(&w)
	}
	w.raw(r.data[done:])
	w.drain()
	return w.err
}

// ErrTooLarge reports a reply that is longer than the caller allows.
var ErrTooLarge = errors.New("reply is too large")

// Bytes returns the whole reply, which the caller must not change, unless it
// is longer than limit.
func (r Reply) Bytes(limit int) ([]byte, error) {
	if len(r.later) == 0 && len(r.data) <= limit {
		return r.data, nil
	}
	var whole []byte
	err := r.Stream(func(p []byte) error {
		if len(whole)+len(p) > limit {
			return ErrTooLarge
		}
		whole = wire.Append(whole, p)
		return nil
	})
	return whole, err
}

// Int returns the value of an integer reply, and zero for any other.
func (r Reply) Int() int {
	if len(r.data) < 4 || r.data[0] != ':' {
		return 0
	}
	n, _ := number.ParseInt(r.data[1 : len(r.data)-2])
	return int(n)
}

// Contents returns those of a bulk string.
func (r Reply) Contents() []byte {
	data, _ := r.Bytes(MaxReplyBytes)
	n, rest := Cut(data)
	return rest[:min(max(n, 0), len(rest))]
}

// Cut splits a reply at the end of its first line. It returns the number there, such as
// the length of an array or a string, and what follows.
func Cut(encoded []byte) (n int, rest []byte) {
	line, rest, _ := bytes.Cut(encoded, []byte("\r\n"))
	value, _ := number.ParseInt(line[min(1, len(line)):])
	return int(value), rest
}
