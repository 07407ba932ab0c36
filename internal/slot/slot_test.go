package slot

import "testing"

func TestSlotsAreThoseOfRedisCluster(t *testing.T) {
	for key, want := range map[string]int{"": 0, "123456789": 0x31C3, "somekey": 11058, "foo{hash_tag}": 2515, "{hash_tag}x{y}": 2515} {
		if got := Of([]byte(key)); got != want {
			t.Errorf("%q is in slot %d, want %d", key, got, want)
		}
	}
	if Of([]byte("a{}{b}")) == Of([]byte("b")) || Of([]byte("a{{b}}")) != Of([]byte("{b")) {
		t.Error("only the first braces count, and only if they hold something")
	}
}

func TestATagLeadsToItsSlot(t *testing.T) {
	for want := 0; want < Count; want += 127 {
		if got := Of([]byte("x" + Tag(want) + "y")); got != want {
			t.Errorf("the tag of slot %d leads to %d", want, got)
		}
	}
}
