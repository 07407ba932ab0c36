// Package resp encodes replies in RESP2 and RESP3.
package resp

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/zraft/zraft/internal/number"
)

const (
	// MaxReplyBytes bounds what a reply, or those since Renew, may hold in memory.
	// Parts that are rendered later, while they stream to the client, hold little.
	MaxReplyBytes = 256 << 20

	chunkBytes = 64 << 10 // how much is rendered at a time, and the most that is cheap to copy
	eagerBytes = 1 << 20  // past this, a Writer puts off whatever it can
)

// What is answered in place of a reply that has overflowed, to a read and to a write.
var (
	ErrOverflow      = fmt.Errorf("ERR the reply is larger than %d MiB", MaxReplyBytes>>20)
	ErrWriteOverflow = fmt.Errorf("UNCERTAIN the command ran, but its reply is larger than %d MiB", MaxReplyBytes>>20)
)

// A Writer builds a series of replies. Handlers describe a reply once, and the
// Writer picks the encoding for the protocol in use. The zero value writes RESP2.
type Writer struct {
	// RESP3 selects the protocol for what is written next.
	RESP3 bool
	// Discard drops everything written, for a replica that no client waits on.
	Discard bool
	// Lenient lets only a string make a reply overflow, as the second level has it.
	Lenient bool

	buf      []byte // the reply in progress
	later    []part
	finished int  // bytes in earlier replies
	held     int  // memory in those since Renew
	deferred int  // memory in the later parts of the reply in progress
	overflow bool // that reply passed MaxReplyBytes

	// While a part is rendered, full chunks go to sink until it fails.
	sink func([]byte) error
	err  error
}

// WriterOn returns a Writer whose first replies go into the room that buf has.
func WriterOn(buf []byte, resp3 bool) Writer { return Writer{RESP3: resp3, buf: buf} }

// A part is a piece of a reply that has yet to be rendered.
type part struct {
	at     int // its place in the reply's bytes
	size   int // of what it holds beside the data that it shares
	resp3  bool
	render func(*Writer)
}

// Cut ends the reply in progress and returns it.
func (w *Writer) Cut() Reply {
	r := Reply{data: w.buf[:len(w.buf):len(w.buf)], later: w.later}
	w.finished, w.held = w.finished+len(w.buf), w.held+len(w.buf)+w.deferred
	w.buf, w.later, w.deferred, w.overflow = w.buf[len(w.buf):], nil, 0, false
	if cap(w.buf) < 32 && !w.Discard {
		w.buf = make([]byte, 0, min(max(w.finished, 64), chunkBytes))
	}
	return r
}

// Renew lets the next replies hold MaxReplyBytes, whatever the earlier ones do.
func (w *Writer) Renew() { w.held = 0 }

// Room returns how many more bytes the reply in progress may hold.
func (w *Writer) Room() int { return MaxReplyBytes - w.held - w.deferred - len(w.buf) }

// Len returns how many bytes of the reply in progress have been rendered.
func (w *Writer) Len() int { return len(w.buf) }

// Deferring reports whether the reply in progress has parts that are rendered later.
func (w *Writer) Deferring() bool { return len(w.later) > 0 }

// Hold counts memory that only replies keep from being freed, and adds it to the latest part
// of the reply in progress. That reply overflows if it then has no room.
func (w *Writer) Hold(bytes int) {
	if n := len(w.later); n > 0 {
		w.later[n-1].size += bytes
	}
	w.held += bytes
	w.overflow = w.overflow || w.Room() < 0
}

// Overflow gives up on a reply that is bound to pass MaxReplyBytes.
func (w *Writer) Overflow() { w.overflow = true }

// Overflowed reports whether the reply in progress passed MaxReplyBytes, and
// if so drops it, so that the caller can write an error in its place.
func (w *Writer) Overflowed() bool {
	if !w.overflow {
		return false
	}
	w.Drop()
	return true
}

// Drop forgets the reply in progress.
func (w *Writer) Drop() { w.buf, w.later, w.deferred, w.overflow = nil, nil, 0, false }

// Stopped reports whether further output would be lost, so that a long loop
// can end early.
func (w *Writer) Stopped() bool { return w.Discard || w.overflow || w.err != nil }

// Costly reports whether writing about n more bytes is better left to Later.
func (w *Writer) Costly(n int) bool {
	return w.sink == nil && (n > chunkBytes || n > 256 && w.finished+len(w.buf) > eagerBytes)
}

// Later leaves a gap that render fills while the reply is sent. That keeps
// large replies out of memory and out from under locks, so render must only
// read data that never changes. It holds size bytes beside that data.
func (w *Writer) Later(size int, render func(*Writer)) {
	const perPart = 64
	if !w.Stopped() {
		w.later, w.deferred = append(w.later, part{len(w.buf), size, w.RESP3, render}), w.deferred+perPart+size
		w.overflow = w.Room() < 0
	}
}

// Status writes a simple string, such as OK.
func (w *Writer) Status(s string) { w.line('+', OneLine(s)) }

// OneLine returns s with spaces in place of its line breaks.
func OneLine(s string) string {
	if !strings.ContainsAny(s, "\r\n") {
		return s
	}
	return lineBreaks.Replace(s)
}

var lineBreaks = strings.NewReplacer("\r", " ", "\n", " ")

// Error writes an error. The message starts with its code, such as ERR, and
// may quote a client's text.
func (w *Writer) Error(message string) { w.line('-', OneLine(message)) }

// Int writes an integer.
func (w *Writer) Int(n int) { w.header(':', int64(n)) }

// Int64 writes an integer.
func (w *Writer) Int64(n int64) { w.header(':', n) }

// Bool writes 1 or 0, as Redis commands do in both protocols.
func (w *Writer) Bool(b bool) {
	if b {
		w.Int(1)
	} else {
		w.Int(0)
	}
}

// Truth writes true or false, which RESP2 has as 1 and 0.
func (w *Writer) Truth(b bool) {
	if w.RESP3 {
		w.line('#', strconv.FormatBool(b)[:1])
	} else {
		w.Bool(b)
	}
}

// BigNumber writes an integer of any size, which RESP2 has as a bulk string.
func (w *Writer) BigNumber(digits string) {
	if digits = OneLine(digits); w.RESP3 {
		w.line('(', digits)
	} else {
		w.String(digits)
	}
}

// Bulk writes a binary string, which must not change until the reply is sent.
func (w *Writer) Bulk(p []byte) {
	w.header('$', int64(len(p)))
	switch {
	case w.Stopped():
		return
	case w.Costly(len(p)):
		w.Later(0, func(w *Writer) { w.raw(p) })
	default:
		w.raw(p)
	}
	w.buf = append(w.buf, "\r\n"...)
}

// String writes s as a bulk string.
func (w *Writer) String(s string) {
	if !w.Costly(len(s)) {
		w.Bulk([]byte(s))
		return
	}
	w.header('$', int64(len(s)))
	w.Later(0, func(w *Writer) { w.raw(append([]byte(s), "\r\n"...)) })
}

// Reply writes all of another reply.
func (w *Writer) Reply(r Reply) {
	_ = r.Stream(func(p []byte) error { // whose failure is w's own
		w.raw(p)
		return w.err
	})
}

// Strings writes each as a bulk string.
func (w *Writer) Strings(each ...string) {
	for _, s := range each {
		w.String(s)
	}
}

// Text writes a page meant for people, which RESP3 marks as such.
func (w *Writer) Text(s string) { w.Verbatim("txt", s) }

// Verbatim is like Text, for a format whose name has three letters.
func (w *Writer) Verbatim(format, s string) {
	if !w.RESP3 {
		w.String(s)
		return
	}
	format = (format + "   ")[:3]
	w.header('=', int64(len("txt:")+len(s)))
	w.line(format[0], format[1:]+":"+s)
}

// Float writes a score: a double in RESP3, a bulk string in RESP2.
func (w *Writer) Float(f float64) {
	if w.Stopped() {
		return
	}
	var scratch [32]byte
	text := number.AppendFloat(scratch[:0], f)
	if w.RESP3 {
		w.buf = append(w.buf, ',')
	} else {
		w.header('$', int64(len(text)))
	}
	w.buf = append(w.buf, text...)
	w.endLine()
}

// Null writes the absence of a string.
func (w *Writer) Null() { w.null('$') }

// NullArray writes the absence of an array.
func (w *Writer) NullArray() { w.null('*') }

// Array announces n elements.
func (w *Writer) Array(n int) { w.header('*', int64(n)) }

// Push announces n elements that answer no command.
func (w *Writer) Push(n int) {
	if w.RESP3 {
		w.header('>', int64(n))
	} else {
		w.Array(n)
	}
}

// Set announces n elements in no particular order.
func (w *Writer) Set(n int) {
	if w.RESP3 {
		w.header('~', int64(n))
	} else {
		w.Array(n)
	}
}

// Map announces n pairs, which RESP2 flattens into an array.
func (w *Writer) Map(n int) {
	if w.RESP3 {
		w.header('%', int64(n))
	} else {
		w.Array(2 * n)
	}
}

func (w *Writer) null(resp2 byte) {
	if w.RESP3 {
		w.line('_', "")
	} else {
		w.header(resp2, -1)
	}
}

func (w *Writer) line(kind byte, s string) {
	if !w.Stopped() {
		w.buf = append(append(w.buf, kind), s...)
		w.endLine()
	}
}

func (w *Writer) header(kind byte, n int64) {
	if !w.Stopped() {
		w.buf = strconv.AppendInt(append(w.buf, kind), n, 10)
		w.endLine()
	}
}

// endLine ends a line, and checks that the reply still has room. A short one always has, so
// that a command can still say what it did, or that its reply was too large.
func (w *Writer) endLine() {
	const shortBytes = 256
	if w.buf = append(w.buf, "\r\n"...); len(w.buf) > shortBytes && !w.Lenient && w.sink == nil {
		w.overflow = w.Room() < 0
	}
}

func (w *Writer) raw(p []byte) {
	switch {
	case w.sink == nil:
		if size := len(w.buf) + len(p); size > cap(w.buf) && size < eagerBytes {
			w.buf = slices.Grow(w.buf, size) // append would take many smaller steps, and copy at each
		}
		w.buf = append(w.buf, p...)
		w.overflow = w.overflow || w.Room() < 0
	case len(w.buf)+len(p) <= chunkBytes:
		w.buf = append(w.buf, p...)
	default:
		w.drain()
		if len(p) <= chunkBytes {
			w.buf = append(w.buf, p...)
		} else if w.err == nil {
			w.err = w.sink(p)
		}
	}
}

func (w *Writer) drain() {
	if w.err == nil && len(w.buf) > 0 {
		w.err = w.sink(w.buf)
	}
	w.buf = w.buf[:0]
}
