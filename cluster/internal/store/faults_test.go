//go:build faults

package store

import (
	"errors"
	"testing"
	"testing/synctest"

	"github.com/hashicorp/raft"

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
