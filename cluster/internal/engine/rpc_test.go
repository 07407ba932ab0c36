package engine

import (
	"reflect"
	"testing"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/internal/wire"
)

func TestAnAppendCommitsNoFurtherThanItProves(t *testing.T) {
	large := &raft.Log{Data: make([]byte, MaxAppendBytes)}
	req := &raft.AppendEntriesRequest{PrevLogEntry: 10, LeaderCommitIndex: 13, Entries: []*raft.Log{large, large, large}}
	if limitAppend(req); len(req.Entries) != 1 || req.LeaderCommitIndex != 11 {
		t.Errorf("got %d entries and commit index %d", len(req.Entries), req.LeaderCommitIndex)
	}
}

// The fuzzer cannot forge checksums, so its bytes are sealed for it.
func FuzzPeerMessages(f *testing.F) {
	sealed := encodeAppend(&raft.AppendEntriesRequest{Term: 3, PrevLogEntry: 7, Entries: []*raft.Log{{Term: 3, Data: []byte("x")}}})
	f.Add(sealed[:len(sealed)-4])
	f.Fuzz(func(t *testing.T, body []byte) {
		_ = decodeAppendResponse(body, new(raft.AppendEntriesResponse))
		req, err := decodeAppend(wire.Seal(body[:len(body):len(body)]))
		if err != nil {
			return
		}
		if again, err := decodeAppend(encodeAppend(req)); err != nil || !reflect.DeepEqual(req, again) {
			t.Errorf("%+v comes back as %+v, %v", req, again, err)
		}
	})
}
