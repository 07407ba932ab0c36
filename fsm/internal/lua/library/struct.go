package library

import (
	"fmt"
	"math"
	"strings"

	"github.com/zraft/zraft/fsm/internal/lua"
)

// This is Roberto Ierusalimschy's struct library, with the sizes and byte order of x86-64.

var structFunctions = functions{"pack": packStruct, "unpack": unpackStruct, "size": structSize}

var optionSizes = map[byte]int{'b': 1, 'B': 1, 'h': 2, 'H': 2, 'l': 8, 'L': 8, 'T': 8, 'f': 4, 'd': 8, 'x': 1, 's': 0}

// A layout goes through the options of a format.
type layout struct {
	lua.Args
	rest      string
	bigEndian bool
	alignment int

	option byte
	size   int
}

func newLayout(a lua.Args) *layout { return &layout{Args: a, rest: a.Text(1), alignment: 1} }

func (l *layout) number(otherwise int) int {
	if l.rest == "" || !inClass('d', l.rest[0]) {
		return otherwise
	}
	n := 0
	for ; l.rest != "" && inClass('d', l.rest[0]); l.rest = l.rest[1:] {
		l.Spend(1)
		if n = 10*n + int(l.rest[0]-'0'); n > math.MaxInt32 {
			l.Fail("integral size overflow")
		}
	}
	return n
}

// next moves to the next option that stands for data, and reports whether there is one.
func (l *layout) next() bool {
	for l.rest != "" && l.rest[0] != 0 {
		l.Spend(8)
		var isData bool
		l.option, l.rest = l.rest[0], l.rest[1:]
		switch l.size, isData = optionSizes[l.option]; l.option {
		case ' ':
		case '<', '>':
			l.bigEndian = l.option == '>'
		case '!':
			if l.alignment = l.number(8); l.alignment == 0 || l.alignment&(l.alignment-1) != 0 {
				l.Fail(fmt.Sprintf("alignment %d is not a power of 2", l.alignment))
			}
		case 'c':
			l.size = l.number(1)
			return true
		case 'i', 'I':
			if l.size = l.number(4); l.size > 32 {
				l.Fail(fmt.Sprintf("integral size %d is larger than limit of 32", l.size))
			}
			return true
		default:
			if !isData {
				l.Bad(1, fmt.Sprintf("invalid format option '%s'", []byte{l.option}))
			}
			return true
		}
	}
	return false
}

// padding returns how many bytes come before the current option, at this offset.
func (l *layout) padding(offset int) int {
	if l.size == 0 || l.option == 'c' {
		return 0
	}
	step := min(l.size, l.alignment)
	return (step - offset&(step-1)) & (step - 1)
}

func packStruct(a lua.Args) {
	l, b := newLayout(a), buffer{Thread: a.Thread}
	for i := 2; l.next(); i++ {
		b.addUint(0, l.padding(b.size), false)
		switch l.option {
		case 'x':
			b.addByte(0)
			i--
		case 'f':
			b.addUint(uint64(float32Bits(a.Number(i))), 4, l.bigEndian)
		case 'd':
			b.addUint(math.Float64bits(a.Number(i)), 8, l.bigEndian)
		case 's':
			b.add(a.Text(i))
			b.addByte(0)
		case 'c':
			s := a.Text(i)
			if len(s) < l.size {
				a.Bad(i+1, "string too short")
			} else if l.size > 0 {
				s = s[:l.size]
			}
			b.add(s)
		default:
			b.addUint(unsigned(a.Number(i)), l.size, l.bigEndian)
		}
	}
	b.push()
}

func float32Bits(f float64) uint32 {
	if math.IsNaN(f) {
		return uint32(math.Float64bits(f)>>63)<<31 | 0x7FC00000
	}
	return math.Float32bits(float32(f))
}

func unpackStruct(a lua.Args) {
	l, data, at := newLayout(a), a.Text(2), a.IntOr(3, 1)-1
	if at == -1 {
		a.Bad(3, "offset must be 1 or greater")
	}
	var values []lua.Value
	take := func(n int) string {
		if at < 0 || n < 0 || at > len(data) || n > len(data)-at {
			a.Bad(2, "data string too short")
		}
		at += n
		return data[at-n : at]
	}
	for l.next() {
		take(l.padding(at))
		var v lua.Value
		switch s := take(l.size); {
		case len(values) >= maxResults:
			a.Fail("stack overflow (too many results)")
		case l.option == 'x':
			continue
		case l.option == 'f':
			v = canonical(float64(math.Float32frombits(uint32(uintOf(s, l.bigEndian)))))
		case l.option == 'd':
			v = canonical(math.Float64frombits(uintOf(s, l.bigEndian)))
		case l.option == 's':
			a.SpendBytes(len(data) - at)
			end := strings.IndexByte(data[at:], 0)
			if end < 0 {
				a.Fail("unfinished string in data")
			}
			v = a.Slice(take(end + 1)[:end])
		case l.option == 'c' && l.size == 0: // the value before is its length
			size, ok := a.ToNumber(lua.Args{Values: values}.At(max(len(values), 1)))
			if !ok {
				a.Fail("format 'c0' needs a previous size")
			}
			values, v = values[:len(values)-1], a.Slice(take(int(lua.Truncate(size))))
		case l.option == 'c':
			v = a.Slice(s)
		case l.option >= 'a':
			v = lua.Number(float64(signExtend(uintOf(s, l.bigEndian), l.size)))
		default:
			v = lua.Number(float64(uintOf(s, l.bigEndian)))
		}
		values = append(values, v)
	}
	a.Push(append(values, lua.Int(at+1))...)
}

func structSize(a lua.Args) {
	size := 0
	for l := newLayout(a); l.next(); size += l.padding(size) + l.size {
		if l.option == 's' {
			a.Bad(1, "option 's' has no fixed size")
		} else if l.option == 'c' && l.size == 0 {
			a.Bad(1, "option 'c0' has no fixed size")
		}
	}
	a.Push(lua.Int(size))
}
