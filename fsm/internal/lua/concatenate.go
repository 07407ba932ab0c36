package lua

import (
	"strings"
	"unsafe"
)

func joinable(v Value) bool {
	_, isText := v.Text()
	_, isNumber := v.Number()
	return isText || isNumber
}

// concatenate joins the values from mark on, and takes them off the stack. It goes
// from the right, as many at a time as it can.
func (t *Thread) concatenate(mark int, whats []string) Value {
	for n := len(t.stack) - mark; n > 1; {
		operands, first := t.stack[mark:mark+n], n
		for first > 0 && joinable(operands[first-1]) {
			first--
		}
		var result Value
		if first <= n-2 {
			result = t.join(operands[first:])
		} else {
			first = n - 2
			handler := t.either(operands[first], operands[first+1], "__concat")
			if culprit := first; handler.IsNil() {
				if joinable(operands[first]) {
					culprit++
				}
				t.typeError("concatenate", operands[culprit], whats[culprit])
			}
			result = t.Call1(handler, operands[first], operands[first+1])
		}
		t.stack[mark+first], n = result, first+1
	}
	return t.popFirst(mark)
}

// longBytes is the size from which a result of ".." can be added to without a copy.
const longBytes = 256

func (t *Thread) join(operands []Value) Value {
	parts, size, longest := make([]string, 0, 8), 0, 0
	for i, v := range operands {
		s, _ := t.ToText(v)
		if parts, size = append(parts, s), size+len(s); len(s) > len(parts[longest]) {
			longest = i
		}
	}
	switch t.Allocate(stringBytes); {
	case size < longBytes:
		t.Allocate(size)
		return String(strings.Join(parts, ""))
	case !t.Rates.ManyGrowingStrings:
		return String(t.latest.join(t.Run, parts, size))
	case len(parts[longest]) == size:
		return operands[longest]
	}
	return t.extendString(operands[longest], parts, longest, size)
}

// A growing string is a long result of ".." with room around it. Adding to either end does
// not copy it every time, so a loop of s = s .. piece takes time and memory in proportion
// to its result, however many such strings a program builds side by side.
//
// The Value of such a string has its place in Run.growing, counted from 1, where a number has
// its value. So the program alone decides whether a string grows in place, and no address does.
type growing struct {
	size          int // of the latest result, which is the only one that may use the room
	before, after int // bytes of room, in the same allocation
	moves         int // how often it has been copied for want of room

	atFront, atBack bool // it has grown at that end
}

// growingBytes is what the record of a growing string counts for.
const growingBytes = 40

// extendString joins parts, of which the one at place i is the text of base.
func (r *Run) extendString(base Value, parts []string, i, size int) Value {
	front := 0
	for _, part := range parts[:i] {
		front += len(part)
	}
	back := size - front - len(parts[i])
	if _, isText := base.Text(); !isText || base.num == 0 || r.growing[int(base.num)-1].size != len(parts[i]) {
		r.Allocate(growingBytes)
		r.growing = append(r.growing, growing{size: size})
		return Value{r.copyParts(parts, size, 0, 0), float64(len(r.growing))}
	}

	g := &r.growing[int(base.num)-1]
	g.size, g.atFront, g.atBack = size, g.atFront || front > 0, g.atBack || back > 0
	if front > g.before || back > g.after {
		// Many a string is added to only once, so it gets little room at first.
		room := size
		if g.moves++; g.moves == 1 {
			room /= 8
		}
		g.before, g.after = g.share(room)
		return Value{r.copyParts(parts, size, g.before, g.after), base.num}
	}
	// The string keeps its allocation alive, and no other string has any of the room yet.
	g.before, g.after = g.before-front, g.after-back
	whole := unsafe.Slice((*byte)(unsafe.Add(unsafe.Pointer(unsafe.StringData(parts[i])), -front)), size)
	fill(whole, parts[:i])
	fill(whole[size-back:], parts[i+1:])
	return Value{text(unsafe.String(&whole[0], size)), base.num}
}

// share divides room between the ends at which the string has grown.
func (g *growing) share(room int) (before, after int) {
	switch {
	case g.atFront && g.atBack:
		return room / 2, room / 2
	case g.atFront:
		return room, 0
	}
	return 0, room
}

// copyParts joins parts in a new allocation, with so much room on either side.
func (r *Run) copyParts(parts []string, size, before, after int) text {
	r.Allocate(before + size + after)
	whole := make([]byte, before+size+after)[before:]
	fill(whole, parts)
	return text(unsafe.String(&whole[0], size))
}

func fill(dst []byte, parts []string) {
	for _, part := range parts {
		dst = dst[copy(dst, part):]
	}
}

// latestJoined is the one string that can grow at a level without many: the latest long
// result of "..", which is known by its contents.
type latestJoined struct {
	text *strings.Builder
	room int // that has been paid for
}

func (l *latestJoined) join(r *Run, parts []string, size int) string {
	if l.text == nil || l.text.String() != parts[0] {
		r.Allocate(size)
		l.text, l.room = new(strings.Builder), size
		l.text.Grow(size)
	} else if parts = parts[1:]; size > l.room {
		r.Allocate(2 * size)
		l.room = 2 * size
		l.text.Grow(l.room - l.text.Len())
	}
	for _, part := range parts {
		l.text.WriteString(part)
	}
	return l.text.String()
}
