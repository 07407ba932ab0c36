package cluster

import (
	"context"
	"errors"
	"fmt"

	"github.com/zraft/zraft/cluster/internal/store"
)

// A Recovery describes what a survivor of a lost majority carries on with.
type Recovery struct {
	Cluster   string `json:"cluster"`   // the one that it leaves behind
	LastIndex uint64 `json:"lastIndex"` // whatever was written after this entry is lost
}

// Recover turns the data directory of a stopped node into a cluster of one, with
// everything in its log. The cluster gets a new ID, so that no old member can
// join it, or it them.
func Recover(dir string) (Recovery, error) {
	data, err := store.OpenExisting(dir)
	if err != nil {
		return Recovery{}, err
	}
	r := Recovery{Cluster: data.Stable.Identity().Cluster}
	if _, r.LastIndex = data.Log.Bounds(); r.Cluster == "" || r.LastIndex == 0 {
		err = fmt.Errorf("%s holds no data to recover", dir)
	} else {
		err = data.Secede()
	}
	return r, errors.Join(err, data.Close())
}

// PlanRecovery says what Recover would keep of this running node. It fails if
// the cluster can still be saved otherwise, or another survivor would lose less.
func (n *Node) PlanRecovery(ctx context.Context) (Recovery, error) {
	self := n.Status()
	if !n.running() || self.LastLogIndex == 0 {
		return Recovery{}, errors.New("this node holds no data to recover, or is still loading it")
	}
	reachable, members := 0, n.Members(ctx)
	for _, m := range members {
		if m.Voter && m.Status != nil {
			reachable++
		}
	}
	if n.leader().known() || reachable > self.Voters/2 {
		return Recovery{}, errors.New("the cluster has a leader, or the voters to elect one, so there is nothing to recover from")
	}
	for _, m := range members {
		if s := m.Status; s != nil && (s.LastLogTerm > self.LastLogTerm || s.LastLogTerm == self.LastLogTerm && s.LastLogIndex > self.LastLogIndex) {
			return Recovery{}, fmt.Errorf("the node at raft address %s has later writes than this one; recover that node instead", m.Addr)
		}
	}
	return Recovery{self.Cluster, self.LastLogIndex}, nil
}
