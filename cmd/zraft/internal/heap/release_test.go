package heap

import "testing"

func TestMemoryIsReleasedOnlyWhenThatIsWorthIt(t *testing.T) {
	var r releaser
	allocated := int64(0)
	for i, second := range []struct {
		data, allocated int64 // MiB
		want            bool
	}{
		{0, 0, false}, {100, 300, false}, {500, 300, false}, // busy
		{500, 0, true}, {500, 0, false}, // quiet, once
		{450, 50, false}, {0, 50, true}, // flushed
		{0, 50, false}, {0, 50, false}, {0, 50, false}, {0, 50, false}, {0, 50, true}, {0, 50, false},
	} {
		if allocated += second.allocated << 20; r.due(second.data<<20, allocated) != second.want {
			t.Errorf("second %d: want %v", i, second.want)
		}
	}
}
