package snapshot

import (
	"bytes"
	"errors"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

func TestValuesComeBackAcrossFrames(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		// The padding moves the values over a frame boundary.
		padding := make([]byte, rapid.IntRange(1, 2).Draw(t, "frames")*frameBytes-rapid.IntRange(0, 30).Draw(t, "gap"))
		small, fixed := rapid.Uint64().Draw(t, "small"), rapid.Uint64().Draw(t, "fixed")
		text := rapid.SliceOf(rapid.Byte()).Draw(t, "text")

		var file bytes.Buffer
		w := NewWriter(&file)
		w.Bytes(padding)
		w.Uvarint(small)
		w.Uint64(fixed)
		w.Bytes(text)
		if err := w.Close(); err != nil {
			t.Fatal(err)
		}

		r := NewReader(&file)
		if !bytes.Equal(r.Bytes(nil), padding) || r.Uvarint() != small || r.Uint64() != fixed || !bytes.Equal(r.Bytes(nil), text) {
			t.Fatalf("values differ (error: %v)", r.Err())
		}
		if err := r.Close(); err != nil {
			t.Fatal(err)
		}
	})
}

func sample(t testing.TB) []byte {
	var file bytes.Buffer
	w := NewWriter(&file)
	w.Bytes(make([]byte, 2*frameBytes))
	w.Bytes([]byte("leaderboard"))
	if err := w.Close(); err != nil {
		t.Fatal(err)
	}
	return file.Bytes()
}

func readSample(file []byte) error {
	r := NewReader(bytes.NewReader(file))
	r.Bytes(nil)
	r.Bytes(nil)
	return r.Close()
}

func TestEveryDamageIsNoticed(t *testing.T) {
	file := sample(t)
	if err := errors.Join(readSample(file), Verify(bytes.NewReader(file))); err != nil {
		t.Fatal(err)
	}
	damaged := [][]byte{append(slices.Clone(file), 0)}
	for i := range file {
		changed := slices.Clone(file)
		changed[i] ^= 1
		damaged = append(damaged, changed, file[:i])
	}
	for _, bad := range damaged {
		for _, err := range []error{readSample(bad), Verify(bytes.NewReader(bad))} {
			if !errors.Is(err, ErrCorrupt) && !errors.Is(err, ErrVersion) {
				t.Fatalf("reading %x gives %v", bad, err)
			}
		}
	}
}

func TestNewerVersionIsRefused(t *testing.T) {
	file := sample(t)
	file[len(magic)+1] = MaxVersion + 1
	if err := readSample(file); !errors.Is(err, ErrVersion) {
		t.Errorf("got %v, want ErrVersion", err)
	}
}

func FuzzReader(f *testing.F) {
	f.Add(sample(f))
	f.Fuzz(func(t *testing.T, file []byte) {
		if readSample(file) == nil && Verify(bytes.NewReader(file)) != nil {
			t.Error("a stream that reads well does not verify")
		}
	})
}
