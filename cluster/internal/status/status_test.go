package status

import (
	"context"
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/fsm"
)

// answers are those of the members that do not hang.
type answers map[raft.ServerID]Status

func (answers) Timeout(int) time.Duration { return time.Hour }

func (a answers) Call(ctx context.Context, to peer.Target, _ peer.Method, _ []byte) ([]byte, error) {
	if s, ok := a[to.ID]; ok {
		return json.Marshal(s)
	}
	<-ctx.Done()
	return nil, ctx.Err()
}

func TestAnOverviewShowsEveryMemberAndItsLag(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := Poller{
			Self: "b", Own: func() Status { return Status{CommitIndex: 7, AppliedIndex: 6} },
			Net: answers{"a": {CommitIndex: 10, AppliedIndex: 10}}, Timeout: time.Second,
			Members: func() []raft.Server {
				return []raft.Server{{ID: "c", Address: "c", Suffrage: raft.Nonvoter}, {ID: "b", Address: "b"}, {ID: "a", Address: "a"}}
			},
		}
		var got []string
		for _, m := range p.Overview(t.Context()).Members {
			if m.Lag == nil {
				got = append(got, fmt.Sprint(m.Addr, " ", m.Voter, " ", m.Error))
			} else {
				got = append(got, fmt.Sprint(m.Addr, " ", m.Voter, " ", *m.Lag))
			}
		}
		if got, want := strings.Join(got, ", "), "a true 0, b true 4, c false context deadline exceeded"; got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	})
}

func TestALeaderThatServesAnothersSlotsIsADispute(t *testing.T) {
	lower, upper := fsm.Slots{End: 100}, fsm.Slots{First: 100, End: 200}
	for _, tt := range []struct {
		member Status
		want   string
	}{
		{Status{Role: "leader", Ready: true, Slots: lower}, ""},
		{Status{Role: "follower", Ready: true, Slots: fsm.Slots{End: 200}}, ""}, // which has yet to apply the split
		{Status{Role: "leader", Ready: true, Slots: fsm.Slots{End: 200}}, "overlap"},
		{Status{Dispute: "a rival"}, "a: a rival"},
	} {
		got := DisputeIn([]Overview{{Slots: lower, Members: []Member{{Addr: "a", Status: &tt.member}, {Addr: "silent"}}}, {Slots: upper}})
		if !strings.Contains(got, tt.want) || (got == "") != (tt.want == "") {
			t.Errorf("%+v: got %q, want %q", tt.member, got, tt.want)
		}
	}
}
