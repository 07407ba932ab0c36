package library

import (
	"fmt"

	"github.com/zraft/zraft/fsm/internal/lua"
)

var tableFunctions = functions{
	"concat": concat, "insert": insert, "remove": remove, "sort": sortTable, "maxn": maxn,
	"getn": func(a lua.Args) { a.Push(lua.Int(a.Len(a.Table(1)))) },
	"setn": func(a lua.Args) { a.Fail("'setn' is obsolete") },
	"foreach": func(a lua.Args) {
		table, f := a.Table(1), functionAt(a, 2)
		for key, value := a.Next(table, lua.Nil); !key.IsNil(); key, value = a.Next(table, key) {
			if result := a.Call1(f, key, value); !result.IsNil() {
				a.Push(result)
				return
			}
		}
	},
	"foreachi": func(a lua.Args) {
		table, f := a.Table(1), functionAt(a, 2)
		for i := range a.Len(table) {
			if result := a.Call1(f, lua.Int(i+1), table.At(i+1)); !result.IsNil() {
				a.Push(result)
				return
			}
		}
	},
}

func functionAt(a lua.Args, i int) lua.Value {
	if lua.As[*lua.Function](a.At(i)) == nil {
		a.Expected(i, "function")
	}
	return a.At(i)
}

func concat(a lua.Args) {
	table, separator, b := a.Table(1), a.TextOr(2, ""), buffer{Thread: a.Thread}
	for i, last := a.IntOr(3, 1), a.IntOr(4, a.Len(table)); i <= last; i++ {
		a.Spend(3)
		s, ok := a.ToText(table.At(i))
		if !ok {
			a.Fail(fmt.Sprintf("invalid value (%s) at index %d in table for 'concat'", table.At(i).Type(), i))
		}
		if b.add(s); i < last {
			b.add(separator)
		}
	}
	b.push()
}

// move copies one element to another place.
func move(a lua.Args, table *lua.Table, from, to int) {
	a.Spend(1)
	a.Set(table, lua.Int(to), table.At(from))
}

func insert(a lua.Args) {
	table := a.Table(1)
	end := a.Len(table) + 1
	at := end
	switch len(a.Values) {
	case 2:
	case 3:
		at = int(int32(a.Int(2)))
	default:
		a.Fail("wrong number of arguments to 'insert'")
	}
	for i := end; i > at; i-- {
		move(a, table, i-1, i)
	}
	a.Set(table, lua.Int(at), a.At(len(a.Values)))
}

func remove(a lua.Args) {
	table := a.Table(1)
	end := a.Len(table)
	at := a.IntOr(2, end)
	if at < 1 || at > end {
		return
	}
	a.Push(table.At(at))
	for ; at < end; at++ {
		move(a, table, at+1, at)
	}
	a.Set(table, lua.Int(end), lua.Nil)
}

func maxn(a lua.Args) {
	most := 0.0
	for key := range a.All(a.Table(1)) {
		if f, ok := key.Number(); ok {
			most = max(most, f)
		}
	}
	a.Push(lua.Number(most))
}

// A sorter is a quicksort on the median of three. It is not stable, and programs can
// see which of two equals comes first, so it compares in the order that Lua does.
type sorter struct {
	lua.Args
	table *lua.Table
}

func sortTable(a lua.Args) {
	s := sorter{a, a.Table(1)}
	if !a.At(2).IsNil() {
		functionAt(a, 2)
	}
	s.sort(1, a.Len(s.table))
}

func (s sorter) less(a, b lua.Value) bool {
	if s.Spend(3); s.At(2).IsNil() {
		return s.Less(a, b)
	}
	return s.Call1(s.At(2), a, b).True()
}

func (s sorter) swap(i, j int) {
	first := s.table.At(i)
	move(s.Args, s.table, j, i)
	s.Set(s.table, lua.Int(j), first)
}

// putInOrder swaps two elements if they need it, and reports whether they did.
func (s sorter) putInOrder(i, j int) bool {
	wrong := s.less(s.table.At(j), s.table.At(i))
	if wrong {
		s.swap(i, j)
	}
	return wrong
}

func (s sorter) sort(low, high int) {
	for low < high {
		if s.putInOrder(low, high); high-low == 1 {
			return
		}
		middle := (low + high) / 2
		if !s.putInOrder(low, middle) {
			s.putInOrder(middle, high)
		}
		if high-low == 2 {
			return
		}
		// The smaller side by recursion, which bounds its depth.
		if pivot := s.partition(low, middle, high); pivot-low < high-pivot {
			s.sort(low, pivot-1)
			low = pivot + 1
		} else {
			s.sort(pivot+1, high)
			high = pivot - 1
		}
	}
}

// partition returns where the middle element ends up.
func (s sorter) partition(low, middle, high int) int {
	pivot := s.table.At(middle)
	s.swap(middle, high-1)
	for i, j := low+1, high-2; ; i, j = i+1, j-1 {
		for ; s.less(s.table.At(i), pivot); i++ {
			s.checkOrder(i <= high)
		}
		for ; s.less(pivot, s.table.At(j)); j-- {
			s.checkOrder(j >= low)
		}
		if j < i {
			s.swap(high-1, i)
			return i
		}
		s.swap(i, j)
	}
}

func (s sorter) checkOrder(inBounds bool) {
	if !inBounds {
		s.Fail("invalid order function for sorting")
	}
}
