package view

import (
	"testing"
	"testing/synctest"

	"github.com/hashicorp/raft"
)

type fixedLeader raft.ServerID

func (l fixedLeader) LeaderWithID() (raft.ServerAddress, raft.ServerID) {
	return "addr", raft.ServerID(l)
}
func (fixedLeader) CurrentTerm() uint64             { return 4 }
func (fixedLeader) RegisterObserver(*raft.Observer) {}

func TestEachViewEndsWhenTheNextBegins(t *testing.T) {
	for _, leader := range []fixedLeader{"self", "other"} {
		synctest.Test(t, func(t *testing.T) {
			c := New(t.Context(), "self")
			views := []*View{c.Get()}
			go c.Follow(leader, func(v *View) { views = append(views, v) })
			synctest.Wait()
			c.Renew()
			if synctest.Wait(); len(views) != 3 || views[2] != c.Get() {
				t.Fatalf("there have been %d views", len(views))
			}
			for i, v := range views {
				if v.Known() != (i > 0) || v.Leading != (i > 0 && leader == "self") || (v.Ctx.Err() == nil) != (i == 2) {
					t.Errorf("view %d is %+v", i, v)
				}
			}
		})
	}
}
