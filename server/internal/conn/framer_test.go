package conn

import (
	"bytes"
	"errors"
	"math"
	"testing"

	"github.com/tidwall/redcon"
)

var testLimits = Limits{RequestBytes: 100, Arguments: 10, InlineBytes: 60}

// frame feeds in a few bytes at a time.
func frame(in []byte, step int) (*framer, error) {
	f := &framer{limits: testLimits}
	var unparsed []byte
	for len(in) > 0 {
		n := min(step, len(in))
		var err error
		if unparsed, err = f.feed(append(unparsed, in[:n]...), math.MaxInt); err != nil {
			return f, err
		}
		in = in[n:]
	}
	return f, nil
}

// Whatever comes in and however it is split, redcon is shown the same whole
// commands, and finds as many as the framer counted.
func FuzzFramer(f *testing.F) {
	for _, seed := range []string{
		"*2\r\n$4\r\nECHO\r\n$0\r\n\r\nPING\r\n*1\r\n$4\r\nPI", "*0\r\n*-1\r\n\r\n", "a \"b\\x00\" 'c'\n",
		"*1\r\n$9223372036854775807\r\n", "*1\r\n$1\r\nabc", "*11\r\n", "POST / HTTP/1.1\r\n",
	} {
		f.Add([]byte(seed), uint8(0))
	}
	f.Fuzz(func(t *testing.T, in []byte, step uint8) {
		once, err := frame(in, len(in))
		split, splitErr := frame(in, int(step)+1)
		whole := once.out[:once.whole]
		if !bytes.Equal(whole, split.out[:split.whole]) || !errors.Is(err, splitErr) {
			t.Fatalf("splitting turns %q, %v into %q, %v", whole, err, split.out[:split.whole], splitErr)
		}
		var again []byte
		arguments := 0
		for args := range (&Guard{framer: *once}).Commands() {
			again, arguments = redcon.AppendArray(again, len(args)), arguments+len(args)
			for _, arg := range args {
				again = redcon.AppendBulk(again, arg)
			}
		}
		if !bytes.Equal(again, whole) || arguments != once.arguments {
			t.Fatalf("%q is not %d commands with %d arguments", whole, once.commands, once.arguments)
		}
	})
}
