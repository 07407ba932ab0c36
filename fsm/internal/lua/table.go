package lua

import (
	"math"
	"sort"
)

// Bytes of memory that things count for, beside those of strings.
const (
	tableBytes    = 96
	elementBytes  = 32
	fieldBytes    = 96
	stringBytes   = 24
	functionBytes = 64
	cellBytes     = 32
)

// maxUnindexed is how many fields a table searches one by one.
const maxUnindexed = 8

// A Table has the keys 1 to n in an array, and the others in order of arrival.
type Table struct {
	array  []Value
	fields []field // one whose value is nil keeps its place, for the sake of next
	index  *fieldIndex
	dead   int // such fields

	meta     *Table
	readOnly bool
}

type field struct{ key, value Value }

type fieldIndex struct {
	byText map[string]int32
	byAny  map[Value]int32
}

// NewTable returns a table with these elements, which it takes over.
func (t *Thread) NewTable(elements ...Value) *Table {
	t.Allocate(tableBytes + elementBytes*len(elements))
	return &Table{array: elements}
}

// ReadOnly returns a table that no program can change, and so that runs can share.
// Its keys are in the order of their names. Fill is called first, if it is not nil.
func ReadOnly(fields map[string]Value, meta *Table, fill func(self *Table)) *Table {
	table := &Table{meta: meta, readOnly: true}
	if fill != nil {
		fill(table)
	}
	names := make([]string, 0, len(fields))
	for name := range fields {
		names = append(names, name)
	}
	sort.Strings(names)
	for _, name := range names {
		table.addField(String(name), fields[name])
	}
	return table
}

// Metatable returns the table's metatable, or nil.
func (table *Table) Metatable() *Table { return table.meta }

// SetMetatable changes a table's metatable.
func (t *Thread) SetMetatable(table, meta *Table) {
	t.CheckWritable(table)
	table.meta = meta
}

// CheckWritable fails if the table is read-only.
func (t *Thread) CheckWritable(table *Table) {
	if table.readOnly {
		t.Throw(String(t.Where(0) + "Attempt to modify a readonly table"))
	}
}

// place returns where a key is or would be in the array, or -1.
func place(key Value, most int) int {
	if f, ok := key.Number(); ok && f >= 1 && f <= float64(most) && f == float64(int(f)) {
		return int(f) - 1
	}
	return -1
}

func (table *Table) findText(name string) int {
	if table.index != nil {
		return int(table.index.byText[name]) - 1
	}
	for i := range table.fields {
		if s, ok := table.fields[i].key.ref.(text); ok && string(s) == name {
			return i
		}
	}
	return -1
}

func (table *Table) find(key Value) int {
	if s, ok := key.Text(); ok {
		return table.findText(s)
	}
	if table.index != nil {
		return int(table.index.byAny[key]) - 1
	}
	for i := range table.fields {
		if table.fields[i].key == key {
			return i
		}
	}
	return -1
}

func (table *Table) valueAt(i int) Value {
	if i < 0 {
		return Nil
	}
	return table.fields[i].value
}

// Field returns the value under a short name, without metamethods. A nil table is empty.
func (table *Table) Field(name string) Value {
	if table == nil {
		return Nil
	}
	return table.valueAt(table.findText(name))
}

// At returns an element, without metamethods.
func (table *Table) At(i int) Value {
	if 0 < i && i <= len(table.array) {
		return table.array[i-1]
	}
	return table.valueAt(table.find(Int(i)))
}

// Get returns a value, without metamethods.
func (t *Thread) Get(table *Table, key Value) Value {
	if i := place(key, len(table.array)); i >= 0 {
		return table.array[i]
	}
	t.spendOn(key)
	return table.valueAt(table.find(key))
}

// Set stores a value, without metamethods.
func (t *Thread) Set(table *Table, key, value Value) {
	t.CheckWritable(table)
	i := place(key, len(table.array)+1)
	if 0 <= i && i < len(table.array) {
		table.array[i] = value
		return
	}
	t.spendOn(key)
	switch j := table.find(key); {
	case i >= 0 && !value.IsNil() && table.valueAt(j).IsNil():
		t.extend(table, value)
	case j >= 0:
		table.setField(j, value)
	case key.IsNil():
		t.fail("table index is nil")
	case math.IsNaN(key.num):
		t.fail("table index is NaN")
	case !value.IsNil():
		t.Allocate(fieldBytes)
		t.compact(table)
		table.addField(key, value)
	}
}

// extend appends an element, and those after it that were among the fields.
func (t *Thread) extend(table *Table, value Value) {
	for !value.IsNil() {
		t.Allocate(elementBytes)
		table.array = append(table.array, value)
		next := table.find(Int(len(table.array) + 1))
		if value = table.valueAt(next); next >= 0 {
			table.setField(next, Nil)
		}
	}
}

func (table *Table) setField(i int, value Value) {
	if old := table.fields[i].value; value.IsNil() && !old.IsNil() {
		table.dead++
	} else if !value.IsNil() && old.IsNil() {
		table.dead--
	}
	table.fields[i].value = value
}

// compact drops the fields that have been set to nil, if those are most.
func (t *Thread) compact(table *Table) {
	if table.dead <= maxUnindexed || table.dead <= len(table.fields)/2 {
		return
	}
	old := table.fields
	table.fields, table.index, table.dead = nil, nil, 0
	for _, f := range old {
		if !f.value.IsNil() {
			t.spendOn(f.key)
			table.addField(f.key, f.value)
		}
	}
}

func (table *Table) addField(key, value Value) {
	table.fields = append(table.fields, field{key, value})
	first := len(table.fields) - 1
	if table.index == nil {
		if first < maxUnindexed {
			return
		}
		table.index, first = &fieldIndex{map[string]int32{}, map[Value]int32{}}, 0
	}
	for i := first; i < len(table.fields); i++ {
		if s, ok := table.fields[i].key.Text(); ok {
			table.index.byText[s] = int32(i + 1)
		} else {
			table.index.byAny[table.fields[i].key] = int32(i + 1)
		}
	}
}

// Len returns a border: an element that is not nil and is followed by one that is.
func (t *Thread) Len(table *Table) int {
	low, high := 0, len(table.array)
	if high == 0 || !table.array[high-1].IsNil() {
		for !table.At(high + 1).IsNil() {
			t.Spend(fieldFuel)
			high++
		}
		return high
	}
	for high-low > 1 {
		if middle := (low + high) / 2; table.array[middle-1].IsNil() {
			high = middle
		} else {
			low = middle
		}
	}
	return low
}

// Next returns the key and value after key, or nil at the end.
func (t *Thread) Next(table *Table, key Value) (next, value Value) {
	i := place(key, len(table.array)) + 1
	if i == 0 && !key.IsNil() {
		t.spendOn(key)
		if i = table.find(key) + 1; i == 0 {
			t.Throw(String("invalid key to 'next'"))
		}
		i += len(table.array)
	}
	for ; i < len(table.array); i++ {
		if t.Spend(1); !table.array[i].IsNil() {
			return Int(i + 1), table.array[i]
		}
	}
	for _, f := range table.fields[i-len(table.array):] {
		if t.Spend(1); !f.value.IsNil() {
			return f.key, f.value
		}
	}
	return Nil, Nil
}

// All yields the keys and values of a table that does not change meanwhile.
func (t *Thread) All(table *Table) func(yield func(key, value Value) bool) {
	return func(yield func(key, value Value) bool) {
		for i, v := range table.array {
			if t.Spend(1); !v.IsNil() && !yield(Int(i+1), v) {
				return
			}
		}
		for _, f := range table.fields {
			if t.Spend(1); !f.value.IsNil() && !yield(f.key, f.value) {
				return
			}
		}
	}
}
