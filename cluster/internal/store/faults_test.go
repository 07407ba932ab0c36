//go:build faults

package store

import (
	"errors"
	"syscall"
	"testing"
	"testing/synctest"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/shardmap"
	"github.com/zraft/zraft/internal/fault"
	"github.com/zraft/zraft/internal/host"
)

func TestACrashDoesNotWaitForAWriteThatHangs(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir, hanging, release := t.TempDir(), false, make(chan struct{})
		points := fault.New(fault.Hooks{At: func(point string) error {
			if hanging && point == "log.write" {
				<-release
			}
			return nil
		}})
		s, err := Open(dir, host.Host{Faults: points}, exit)
		must(t, err)
		must(t, errors.Join(s.RaiseLevel(2), s.Log.StoreLog(entryAt(1))))
		s.Log.SyncLaterIf(func([]*raft.Log) bool { return true })
		hanging = true
		must(t, s.Log.StoreLog(entryAt(2)))
		synctest.Wait()
		s.Crash()

		next := open(t, dir) // whose own points do not hang
		extend(t, next, 2)
		close(release)
		synctest.Wait()
		next.Crash()
		checkLog(t, open(t, dir), "1/1 2/2")
	})
}

func TestARecoveryThatFailsAtAnyOfItsPointsIsWholeOrUndoneAtTheNextStart(t *testing.T) {
	for failAt, done := 1, false; !done; failAt++ {
		dir, left := t.TempDir(), -1
		s, err := Open(dir, host.Host{Faults: fault.New(fault.Hooks{At: func(point string) error {
			if point == "log.write" {
				if left--; left == 0 {
					return syscall.EIO
				}
			}
			return nil
		}})}, func(error) {})
		must(t, err)
		founders := raft.Configuration{Servers: []raft.Server{{ID: s.Stable.Identity().Node, Address: "a"}, {ID: "lost", Address: "b"}}}
		must(t, s.EnterCluster("old", founders, 3, shardmap.Place{}))
		left = failAt
		done = s.ForceNewCluster(shardmap.Place{}) == nil
		s.Crash()

		s = open(t, dir)
		if s.Stable.Identity().Cluster == "old" {
			checkLog(t, s, "1/1")
		} else if members := checkLog(t, s, "1/1 2/2").Members(); len(members) != 1 {
			t.Errorf("after write %d has failed, the new cluster has the members %v", failAt, members)
		}
	}
}
