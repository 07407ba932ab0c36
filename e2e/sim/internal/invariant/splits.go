//go:build faults

package invariant

import (
	"github.com/zraft/zraft/e2e/sim/internal/deployment"
)

// departures are the nodes of one new group that have set out from the shard which they followed.
type departures struct {
	splitIndex uint64          // with which the log of the first ended
	nodes      map[string]bool // by their IDs
}

type departure struct {
	group *deployment.Group
	from  string // the ID of a cluster
}

// WatchSplits checks that the nodes of a new shard take the split's entry with them, until enough have left
// to elect a leader that can send it. Otherwise losing a minority could lose the keys. That holds only for
// as long as undisturbed does, since an old shard that has been recovered may no longer have the entry.
func WatchSplits(d *deployment.Deployment, undisturbed func() bool) {
	all := map[departure]*departures{}
	d.Points.Observe = func(m *deployment.Machine, point string) {
		if point != "split.heard" || m.Group == nil || m.Node() == nil {
			return
		}
		s := m.Status()
		key := departure{m.Group, s.Cluster}
		if all[key] == nil {
			all[key] = &departures{s.LastLogIndex, map[string]bool{}}
		}
		gone := all[key]
		if s.LastLogIndex < gone.splitIndex && 2*len(gone.nodes) <= len(m.Group.Voters) && undisturbed() {
			d.Fail("%s leaves for a new shard that can have no leader yet, and its log ends at %d, before the split at %d", m, s.LastLogIndex, gone.splitIndex)
		}
		gone.nodes[s.ID] = true
	}
}
