package verify

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/call"
	"github.com/zraft/zraft/cluster/internal/entry"
	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/replica"
	"github.com/zraft/zraft/cluster/internal/replica/replicatest"
	"github.com/zraft/zraft/cluster/internal/view"
)

type members map[raft.ServerID]*Verifier

func (members) Timeout(int) time.Duration { return time.Second }

func (m members) Call(ctx context.Context, to peer.Target, _ peer.Method, body []byte) ([]byte, error) {
	return peer.ServeJSON(ctx, body, m[to.ID].ServeDigest)
}

func TestReplicasAreComparedAtOneIndex(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		names := []raft.ServerID{"leader", "ahead", "different", "behind"}
		group, replicas, views := members{}, map[raft.ServerID]*replica.Replica{}, view.New(t.Context(), "leader")
		views.Set(peer.Target{ID: "leader"}, 1)
		var servers []raft.Server
		for _, id := range names {
			replicas[id], servers = replicatest.New(t), append(servers, raft.Server{ID: id})
			group[id] = &Verifier{Self: id, Replica: replicas[id], Leader: call.Leader{Views: views, Net: group, Timeout: time.Second}}
		}
		apply := func(id raft.ServerID, e entry.Entry) replica.Outcome {
			e.Level = 3
			return replicas[id].Apply(&raft.Log{Index: replicas[id].Applied() + 1, Term: 1, Data: e.Encode()}).(replica.Outcome)
		}
		set := func(sequence uint64, value string) entry.Entry {
			return entry.Entry{Kind: entry.Batch, Sequence: sequence, Payload: replicatest.Ops("SET k " + value)}
		}
		for _, id := range names {
			apply(id, entry.Entry{Kind: entry.NewTerm, Payload: make([]byte, 8)})
			apply(id, set(1, map[bool]string{true: "wrong", false: "right"}[id == "different"]))
		}
		leader := group["leader"]
		leader.Members = func() []raft.Server { return servers }
		leader.Propose = func(e entry.Entry) (replica.Outcome, error) {
			apply("ahead", e)
			apply("ahead", set(2, "later"))
			apply("different", e)
			return apply("leader", e), nil
		}

		v, err := leader.Verify(t.Context())
		if err != nil || v.Index != 3 {
			t.Fatalf("got %+v, %v", v, err)
		}
		if r := v.Replicas; r[0].Digest == "" || r[1].Digest != r[0].Digest || r[2].Digest == r[0].Digest || r[2].Error != "" || r[3].Error != "it has not caught up" {
			t.Errorf("got %+v", r)
		}
	})
}
