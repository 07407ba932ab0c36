package fsm

import (
	"bufio"
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"strconv"
	"testing"

	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/internal/resp/resptest"
)

// A replica is a State with the little that the cluster adds: a clock, and
// the choice between reading and applying.
type replica struct {
	*State
	t   testing.TB
	now int64
}

func newReplica(t testing.TB) *replica {
	r := &replica{State: New(), t: t, now: 1_000_000}
	r.Seed(42)
	return r
}

func op(words ...string) Op {
	var op Op
	for _, word := range words {
		op.Args = append(op.Args, []byte(word))
	}
	return op
}

func (r *replica) apply(ops ...Op) []resp.Reply {
	r.t.Helper()
	var encoded []byte
	for _, op := range ops {
		encoded = op.Append(encoded)
	}
	replies, err := r.Apply(r.now, encoded, true)
	if err != nil {
		r.t.Fatal(err)
	}
	return replies
}

func (r *replica) reply(op Op) resp.Reply {
	r.t.Helper()
	cmd, err := Lookup(op.Args)
	if err != nil {
		return resp.Error(err.Error())
	}
	if cmd.Has(command.Read) {
		replies, err := r.Read(r.now, op.Append(nil))
		if err == nil {
			return replies[0]
		} else if !errors.Is(err, ErrClockBehind) {
			r.t.Fatal(err)
		}
	}
	return r.apply(op)[0]
}

func (r *replica) do(words ...string) resptest.Value {
	r.t.Helper()
	if words[0] == "AFTER" {
		millis, _ := strconv.Atoi(words[1])
		r.now += int64(millis)
		return resptest.Value{Text: "OK"}
	}
	return parse(r.t, r.reply(op(words...)))
}

// parse insists that the reply is exactly one well-formed value.
func parse(t testing.TB, reply resp.Reply) resptest.Value {
	t.Helper()
	data, err := reply.Bytes(resp.MaxReplyBytes)
	if err != nil {
		t.Fatal(err)
	}
	v, err := resptest.Read(bufio.NewReaderSize(bytes.NewReader(data), 64))
	if err != nil || len(v.Raw) != len(data) {
		t.Fatalf("reply %q is not one value: %v", data, err)
	}
	return v
}

func TestScripts(t *testing.T) {
	paths, err := filepath.Glob("testdata/*.txt")
	if err != nil || len(paths) == 0 {
		t.Fatalf("no scripts: %v", err)
	}
	for _, path := range paths {
		t.Run(filepath.Base(path), func(t *testing.T) {
			script, err := os.ReadFile(path)
			if err != nil {
				t.Fatal(err)
			}
			resptest.Converse(t, string(script), newReplica(t).do)
		})
	}
}
