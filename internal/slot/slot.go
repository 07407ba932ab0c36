// Package slot maps keys to the 16,384 slots of Redis Cluster.
package slot

import (
	"bytes"
	"fmt"
	"strconv"
)

// Count is how many slots there are.
const Count = 1 << 14

// table is that of CRC-16/XMODEM, which is too little to take a module for.
var table = func() (t [256]uint16) {
	for i := range t {
		sum := uint16(i) << 8
		for range 8 {
			sum = sum<<1 ^ 0x1021*(sum>>15)
		}
		t[i] = sum
	}
	return t
}()

// Of returns a key's slot. If there is anything between the key's first "{" and the
// next "}", only that counts.
func Of(key []byte) int {
	if _, rest, opened := bytes.Cut(key, []byte{'{'}); opened {
		if end := bytes.IndexByte(rest, '}'); end > 0 {
			key = rest[:end]
		}
	}
	var sum uint16
	for _, b := range key {
		sum = sum<<8 ^ table[byte(sum>>8)^b]
	}
	return int(sum % Count)
}

// Tag returns a hash tag, with its braces, that puts a key in the slot.
func Tag(slot int) string {
	for n, text := int64(0), make([]byte, 0, 8); ; n++ { // five digits reach every slot
		if text = strconv.AppendInt(text[:0], n, 36); Of(text) == slot {
			return "{" + string(text) + "}"
		}
	}
}

// A Range is the slots from First to just before End.
type Range struct {
	First int `json:"first"`
	End   int `json:"end"`
}

// All is every slot.
var All = Range{0, Count}

// Has reports whether the slot is one of them.
func (r Range) Has(slot int) bool { return r.First <= slot && slot < r.End }

// Len returns how many they are.
func (r Range) Len() int { return r.End - r.First }

// Valid reports whether they are some slots.
func (r Range) Valid() bool { return 0 <= r.First && r.First < r.End && r.End <= Count }

// Overlaps reports whether two ranges have a slot in common.
func (r Range) Overlaps(other Range) bool { return r.First < other.End && other.First < r.End }

func (r Range) String() string { return fmt.Sprintf("%d-%d", r.First, r.End-1) }
