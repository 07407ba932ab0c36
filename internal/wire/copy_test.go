package wire

import (
	"bytes"
	"testing"
)

func TestCopiesInStepsAreWhole(t *testing.T) {
	data := bytes.Repeat([]byte("0123456"), stepBytes/2)
	for _, cut := range []int{0, 1, stepBytes - 1, stepBytes, stepBytes + 1, len(data)} {
		first := Clone(data[:cut])
		if got := Append(first, data[cut:]); !bytes.Equal(got, data) || first == nil || cut > 0 && &first[0] == &data[0] {
			t.Errorf("a cut at %d gives %d other bytes, or no copy", cut, len(got))
		}
		whole := make([]byte, len(data))
		Copy(whole, first)
		if Copy(whole[cut:], data[cut:]); !bytes.Equal(whole, data) {
			t.Errorf("two copies that meet at %d differ from the whole", cut)
		}
		if grown := Grow(first, len(data)); !bytes.Equal(grown, first) || cap(grown) < cut+len(data) {
			t.Errorf("%d bytes grow to %d, with room for %d", cut, len(grown), cap(grown))
		}
	}
}
