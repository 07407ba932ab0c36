package library

import (
	"fmt"
	"math"

	"github.com/zraft/zraft/fsm/internal/lua"
)

// This is lua-cmsgpack 0.4.0.

const (
	maxPackNesting   = 16 // past which a table is packed as nil
	maxUnpackNesting = 4000
)

var msgpackFunctions = functions{
	"pack":         packAll,
	"unpack":       func(a lua.Args) { unpackSome(a, math.MaxInt, 0, false) },
	"unpack_one":   func(a lua.Args) { unpackSome(a, 1, a.IntOr(2, 0), true) },
	"unpack_limit": func(a lua.Args) { unpackSome(a, a.Int(2), a.IntOr(3, 0), true) },
}

// addUint writes the low bytes of n.
func (b *buffer) addUint(n uint64, size int, bigEndian bool) {
	for i := range size {
		if bigEndian {
			i = size - 1 - i
		}
		b.addByte(byte(n >> (8 * i)))
	}
}

// uintOf reads a number that addUint wrote. Only its low eight bytes count.
func uintOf(s string, bigEndian bool) (n uint64) {
	for i := range len(s) {
		if !bigEndian {
			i = len(s) - 1 - i
		}
		n = n<<8 | uint64(s[i])
	}
	return n
}

func signExtend(n uint64, size int) int64 {
	unused := max(64-8*size, 0)
	return int64(n) << unused >> unused
}

type packer struct{ buffer }

func packAll(a lua.Args) {
	if len(a.Values) == 0 {
		a.Fail("bad argument #0 to 'pack' (MessagePack pack needs input.)")
	}
	p := packer{buffer{Thread: a.Thread}}
	for _, v := range a.Values {
		p.value(v, 0)
	}
	p.push()
}

// sized writes the first of a run of tags that has room for n, and n. Each has
// twice the room of the last.
func (p *packer) sized(tag byte, size int, n uint64, fits func(size int) bool) {
	for ; size < 8 && !fits(size); size *= 2 {
		tag++
	}
	p.addByte(tag)
	p.addUint(n, size, true)
}

// count writes a number that is not negative, within its tag if it is below small.
func (p *packer) count(n uint64, smallTag byte, small uint64, tag byte, size int) {
	if n < small {
		p.addByte(smallTag | byte(n))
	} else {
		p.sized(tag, size, n, func(size int) bool { return n < 1<<(8*size) })
	}
}

func (p *packer) value(v lua.Value, nesting int) {
	p.Spend(8)
	if s, ok := v.Text(); ok {
		p.count(uint64(len(s)), 0xA0, 32, 0xD9, 1)
		p.add(s)
	} else if f, ok := v.Number(); ok {
		p.number(f)
	} else if table := lua.As[*lua.Table](v); table != nil && nesting < maxPackNesting {
		p.UseStack(nestingStackBytes * nesting)
		p.table(table, nesting+1)
	} else {
		p.addByte(constantCode(v))
	}
}

// constantCode packs whatever is not a boolean as nil.
func constantCode(v lua.Value) byte {
	switch v {
	case lua.Bool(true):
		return 0xC3
	case lua.Bool(false):
		return 0xC2
	}
	return 0xC0
}

func (p *packer) number(f float64) {
	switch n := lua.Truncate(f); {
	case float64(n) != f && float64(float32(f)) == f:
		p.addByte(0xCA)
		p.addUint(uint64(math.Float32bits(float32(f))), 4, true)
	case float64(n) != f:
		p.addByte(0xCB)
		p.addUint(math.Float64bits(f), 8, true)
	case n >= 0:
		p.count(uint64(n), 0, 128, 0xCC, 1)
	case n >= -32:
		p.addByte(byte(n))
	default:
		p.sized(0xD0, 1, uint64(n), func(size int) bool { return signExtend(uint64(n), size) == n })
	}
}

func (p *packer) table(table *lua.Table, nesting int) {
	if highest, count, ok := arrayShape(p.Thread, table); ok && highest == count {
		p.count(uint64(count), 0x90, 16, 0xDC, 2)
		for i := range count {
			p.value(table.At(i+1), nesting)
		}
		return
	}
	var count uint64
	for range p.All(table) {
		count++
	}
	p.count(count, 0x80, 16, 0xDE, 2)
	for key, v := range p.All(table) {
		p.value(key, nesting)
		p.value(v, nesting)
	}
}

type unpacker struct {
	*lua.Thread
	rest string
}

func unpackSome(a lua.Args, limit, offset int, withOffset bool) {
	s := a.Text(1)
	switch {
	case offset < 0 || limit < 0:
		a.Fail(fmt.Sprintf("Invalid request to unpack with offset of %d and limit of %d.", offset, len(s)))
	case offset > len(s):
		a.Fail(fmt.Sprintf("Start offset %d greater than input length %d.", offset, len(s)))
	case limit == 0 && offset == 0:
		limit, withOffset = math.MaxInt, false
	}
	u, values := unpacker{a.Thread, s[offset:]}, []lua.Value(nil)
	for u.rest != "" && len(values) < limit {
		if values = append(values, u.value(0)); len(values) >= maxResults {
			a.Fail("stack overflow (too many return values at once; use unpack_one or unpack_limit instead.)")
		}
	}
	if withOffset && u.rest == "" {
		a.Push(lua.Int(-1))
	} else if withOffset {
		a.Push(lua.Int(len(s) - len(u.rest)))
	}
	a.Push(values...)
}

func (u *unpacker) take(n uint64) (s string) {
	if n > uint64(len(u.rest)) {
		u.Fail("Missing bytes in input.")
	}
	s, u.rest = u.rest[:n], u.rest[n:]
	return s
}

func (u *unpacker) uint(size int) uint64 { return uintOf(u.take(uint64(size)), true) }

// canonical gives a NaN from outside the one sign, and no payload.
func canonical(f float64) lua.Value {
	if math.IsNaN(f) {
		f = lua.NaN
	}
	return lua.Number(f)
}

func (u *unpacker) value(nesting int) lua.Value {
	u.Spend(8)
	switch tag := u.take(1)[0]; {
	case tag < 0x80, tag >= 0xE0:
		return lua.Int(int(int8(tag)))
	case tag < 0xA0:
		return u.table(uint64(tag&0xF), tag < 0x90, nesting+1)
	case tag < 0xC0:
		return u.Slice(u.take(uint64(tag & 0x1F)))
	case tag == 0xC0:
		return lua.Nil
	case tag == 0xC2, tag == 0xC3:
		return lua.Bool(tag == 0xC3)
	case tag == 0xCA:
		return canonical(float64(math.Float32frombits(uint32(u.uint(4)))))
	case tag == 0xCB:
		return canonical(math.Float64frombits(u.uint(8)))
	case 0xCC <= tag && tag <= 0xCF:
		return lua.Number(float64(int64(u.uint(1 << (tag - 0xCC)))))
	case 0xD0 <= tag && tag <= 0xD3:
		size := 1 << (tag - 0xD0)
		return lua.Number(float64(signExtend(u.uint(size), size)))
	case 0xD9 <= tag && tag <= 0xDB:
		return u.Slice(u.take(u.uint(1 << (tag - 0xD9))))
	case tag >= 0xDC:
		return u.table(u.uint(2<<(tag&1)), tag >= 0xDE, nesting+1)
	}
	u.Fail("Bad data format in input.")
	return lua.Nil
}

func (u *unpacker) table(n uint64, isMap bool, nesting int) lua.Value {
	if nesting > maxUnpackNesting {
		u.Fail("stack overflow (in function mp_decode_to_lua_array)")
	}
	u.UseStack(nestingStackBytes * nesting)
	table := u.NewTable()
	for i := range n {
		key := lua.Int(int(i + 1))
		if isMap {
			key = u.value(nesting)
		}
		u.Set(table, key, u.value(nesting))
	}
	return lua.Of(table)
}
