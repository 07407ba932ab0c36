package election

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/engine"
	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/peer/peertest"
	"github.com/zraft/zraft/cluster/internal/view"
	"github.com/zraft/zraft/cluster/internal/wait"
)

// An oldLeader is node a, whose log ends at entry 10.
type oldLeader struct {
	views       *view.Current
	b, c        uint64 // how far its followers have come
	down, loses raft.ServerID
	advanced    wait.Signal
	steps       []string
}

func (l *oldLeader) LastIndex() uint64               { return 10 }
func (l *oldLeader) FollowersAdvanced() *wait.Signal { return &l.advanced }

func (l *oldLeader) Followers(time.Duration) map[raft.ServerID]engine.Progress {
	return map[raft.ServerID]engine.Progress{"b": {Index: l.b}, "c": {Index: l.c}}
}

func (l *oldLeader) TellToCampaign(_ context.Context, to peer.Target) error {
	if l.steps = append(l.steps, "tell "+to.Addr); to.ID == l.down {
		return syscall.ECONNREFUSED
	}
	if l.views.Set(peer.Target{}, term+1); to.ID != l.loses {
		time.AfterFunc(timeout/10, func() { l.views.Set(to, term+1) })
	}
	return nil
}

func (l *oldLeader) pause(*view.View) (resume func(), ok bool) {
	l.steps = append(l.steps, "pause")
	return func() { l.steps = append(l.steps, "resume") }, true
}

func TestLeadershipPassesOnlyToAVoterWithTheWholeLog(t *testing.T) {
	for name, c := range map[string]struct {
		old    *oldLeader
		steps  []string
		leader raft.ServerID
		err    string
	}{
		"one is behind":        {&oldLeader{b: 9, c: 10}, []string{"pause", "tell c", "resume"}, "c", "<nil>"},
		"one has just died":    {&oldLeader{b: 10, c: 10, down: "b"}, []string{"pause", "tell b", "tell c", "resume"}, "c", "<nil>"},
		"both are behind":      {&oldLeader{b: 9, c: 9}, []string{"pause", "resume"}, "a", "no other voter has caught up"},
		"the election is lost": {&oldLeader{b: 10, loses: "b"}, []string{"pause", "tell b", "resume"}, "", "did not win"},
	} {
		synctest.Test(t, func(t *testing.T) {
			old := c.old
			old.views = view.New(t.Context(), "a")
			old.views.Set(peertest.Node("a"), term)
			h := Handover{Ctx: t.Context(), Raft: old, Views: old.views, Pause: old.pause, ElectionTimeout: timeout}
			err := h.To(t.Context(), []peer.Target{peertest.Node("a"), peertest.Node("b"), peertest.Node("c")})
			if leader := old.views.Get().Leader.ID; leader != c.leader || !slices.Equal(old.steps, c.steps) || !strings.Contains(fmt.Sprint(err), c.err) {
				t.Errorf("%s: %q leads after %q, with the error %v", name, leader, old.steps, err)
			}
		})
	}
}
