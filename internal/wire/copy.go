package wire

import (
	"bytes"
	"runtime"
)

// Go cannot interrupt a copy, and one of many megabytes into fresh memory can take a good
// part of a second. A garbage collection that begins meanwhile stops every other goroutine
// for that long, heartbeats included. So what may be large is copied in steps.
const stepBytes = 1 << 20

// Append is the built-in append, for data that may be large.
func Append(dst, p []byte) []byte {
	if len(dst)+len(p) <= stepBytes {
		return append(dst, p...)
	}
	return appendInSteps(Grow(dst, len(p)), p)
}

// Copy copies data that may be large to the start of dst, which must hold it.
func Copy(dst, p []byte) { appendInSteps(dst[:0], p) }

// Clone is bytes.Clone, for data that may be large.
func Clone(p []byte) []byte {
	if len(p) <= stepBytes {
		return bytes.Clone(p)
	}
	return appendInSteps(make([]byte, 0, len(p)), p)
}

// Grow is slices.Grow, for data that may be large. It at least doubles what is too small,
// and leaves a little room for what follows.
func Grow(dst []byte, n int) []byte {
	if n <= cap(dst)-len(dst) {
		return dst
	}
	return appendInSteps(make([]byte, 0, max(len(dst)+n+n/64, 2*len(dst))), dst)
}

func appendInSteps(dst, p []byte) []byte {
	for len(p) > 0 {
		n := min(len(p), stepBytes-len(dst)%stepBytes)
		if dst, p = append(dst, p[:n]...), p[n:]; len(dst)%stepBytes == 0 {
			runtime.Gosched()
		}
	}
	return dst
}
