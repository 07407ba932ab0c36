package deque

import "unsafe"

const (
	maxPackedItems = 16
	maxItemBytes   = 255
	maxPackedBytes = 512
)

// A packed is a few short items in one allocation: their count, a byte for the length
// of each, and then their bytes. It is replaced, never changed, and is a string only
// because that is smaller than a slice.
type packed string

// pack reports whether the items fit.
func pack(items [][]byte) (packed, bool) {
	if len(items) > maxPackedItems {
		return "", false
	}
	data := append(make([]byte, 0, maxPackedBytes), byte(len(items)))[:1+len(items)]
	for i, item := range items {
		if len(item) > maxItemBytes || len(data)+len(item) > maxPackedBytes {
			return "", false
		}
		data[1+i], data = byte(len(item)), append(data, item...)
	}
	return packed(data), true
}

func (p packed) len() int {
	if p == "" {
		return 0
	}
	return int(p[0])
}

func (p packed) bytes() int { return max(len(p)-1-p.len(), 0) }

func (p packed) at(i int) []byte {
	start := 1 + p.len()
	for j := range i {
		start += int(p[1+j])
	}
	item := p[start : start+int(p[1+i])]
	return unsafe.Slice(unsafe.StringData(string(item)), len(item))
}

// unpack appends the items.
func (p packed) unpack(items [][]byte) [][]byte {
	for i := range p.len() {
		items = append(items, p.at(i))
	}
	return items
}
