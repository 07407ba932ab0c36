package recovery

import (
	"errors"
	"fmt"

	"github.com/zraft/zraft/cluster/internal/status"
)

// Advise is for a node that still runs. It says why the node should not be recovered: its group can
// be saved otherwise, or another survivor would lose less. It polls the members only if it has to.
func Advise(self status.Status, poll func() (members []status.Member, hasLeader bool)) error {
	switch self.Takeover {
	case status.TakeoverRefused:
		return nil // once recovered again, it looks for a leader itself
	case status.TakeoverPending:
		return fmt.Errorf("this node needs no further recovery; it is %s", self.Problem)
	}
	members, hasLeader := poll()
	reachable := 0
	for _, m := range members {
		if m.Voter && m.Status != nil {
			reachable++
		}
	}
	if hasLeader || reachable > self.Voters/2 {
		return errors.New("the cluster has a leader, or the voters to elect one, so there is nothing to recover from")
	}
	for _, m := range members {
		if s := m.Status; s != nil && (s.LastLogTerm > self.LastLogTerm || s.LastLogTerm == self.LastLogTerm && s.LastLogIndex > self.LastLogIndex) {
			return fmt.Errorf("the node at raft address %s has later writes than this one; recover that node instead", m.Addr)
		}
	}
	return nil
}
