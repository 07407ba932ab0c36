package status

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/zraft/zraft/fsm"
)

// An Overview is the cluster as one node finds it. All but Shards is about that node's shard.
type Overview struct {
	Cluster string   `json:"cluster"`
	Node    string   `json:"node"`   // the ID of the one that was asked
	Leader  string   `json:"leader"` // its address, or empty
	Term    uint64   `json:"term"`
	Members []Member `json:"members"`
	Problem string   `json:"problem,omitempty"` // why the one that was asked is not ready
	// Dispute says why some slots may not have exactly one group to serve them, in any shard.
	Dispute string `json:"dispute,omitempty"`

	Slots     fsm.Slots  `json:"slots"`
	Keys      int        `json:"keys"`
	DataBytes int        `json:"dataBytes"`
	Shards    []Overview `json:"shards,omitempty"` // every one, if there are several
}

// Overview asks all members of this node's shard, and works out how far each lags.
func (p *Poller) Overview(ctx context.Context) Overview {
	self := p.Own()
	o := Overview{
		Cluster: self.Cluster, Node: self.ID, Leader: self.Leader, Term: self.Term, Members: append([]Member{}, p.Poll(ctx)...),
		Problem: self.Problem, Slots: self.Slots, Keys: self.Keys, DataBytes: self.DataBytes,
	}
	committed := self.CommitIndex
	for _, m := range o.Members {
		if m.Status != nil {
			committed = max(committed, m.Status.CommitIndex)
		}
	}
	for i, m := range o.Members {
		if m.Status != nil {
			o.Members[i].Lag = new(committed - min(m.Status.AppliedIndex, committed))
		}
	}
	SortByAddr(o.Members)
	return o
}

// SortByAddr puts members in the order in which an Overview shows them.
func SortByAddr(members []Member) {
	slices.SortFunc(members, func(a, b Member) int { return strings.Compare(a.Addr, b.Addr) })
}

// DisputeIn says why the slots of these shards may not have exactly one owner each.
func DisputeIn(shards []Overview) string {
	for _, s := range shards {
		if s.Dispute != "" {
			return s.Dispute
		}
		for _, m := range s.Members {
			switch status := m.Status; {
			case status == nil:
			case status.Dispute != "":
				return m.Addr + ": " + status.Dispute
			case len(shards) > 1 && status.Role == "leader" && status.Ready && (status.Slots.First != s.Slots.First || status.Slots.End > s.Slots.End):
				return fmt.Sprintf("%s serves the slots %s, which overlap those of another shard; its own are %s", m.Addr, status.Slots, s.Slots)
			}
		}
	}
	return rulesInDispute(shards)
}

// rulesInDispute finds two shards that have one version of the rules of placement, and place keys differently.
func rulesInDispute(shards []Overview) string {
	byVersion := map[uint64]*Status{}
	for _, s := range shards {
		for _, m := range s.Members {
			if m.Status == nil || m.Status.Role != "leader" || !m.Status.Ready || m.Status.Shards < 2 {
				continue
			} else if other := byVersion[m.Status.RulesVersion]; other != nil && other.RulesStamp != m.Status.RulesStamp {
				return fmt.Sprintf("%s and %s have different rules of placement, and keys that the other's would move; restore a backup with --force", other.Addr, m.Addr)
			}
			byVersion[m.Status.RulesVersion] = m.Status
		}
	}
	return ""
}
