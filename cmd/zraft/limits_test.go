package main

import "testing"

func TestTheDefaultLimitsFollowTheMemory(t *testing.T) {
	const mib = 1 << 20
	l := limitFlags{MaxRequestBytes: 32 * mib}
	for available, want := range map[int64][2]int64{
		0: {0, 1024}, 256: {90, 40}, 512: {203, 64}, 1024: {407, 128}, 2048: {1221, 128}, 4096: {2909, 256}, 8192: {6144, 512}, 65536: {49152, 1024},
	} {
		if got := [2]int64{l.maxMemory(available*mib) / mib, l.maxBufferBytes(available*mib) / mib}; got != want {
			t.Errorf("with %d MiB, data and buffers get %v MiB, want %v", available, got, want)
		}
	}
}
