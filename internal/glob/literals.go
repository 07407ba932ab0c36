package glob

import "iter"

// Literals yields runs of bytes, each of which is in every string that the pattern matches.
// A run is good until the next.
func Literals(pattern []byte) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		var run []byte
		for len(pattern) > 0 {
			c := pattern[0]
			if c == '\\' && len(pattern) > 1 {
				c = pattern[1]
			}
			wild := pattern[0] == '*' || pattern[0] == '?' || pattern[0] == '['
			if pattern, _ = matchByte(pattern, c); !wild {
				run = append(run, c)
			}
			if (wild || len(pattern) == 0) && len(run) > 0 {
				if !yield(run) {
					return
				}
				run = run[:0]
			}
		}
	}
}
