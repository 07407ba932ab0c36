package cluster

import (
	"cmp"
	"fmt"
	"log/slog"
	"sync"
	"time"
)

// A dispute is the latest sign that two groups may claim one shard. While its cause lasts,
// the sign comes again and again.
type dispute struct {
	mu           sync.Mutex
	reason       string
	seen, logged time.Time
}

func (d *dispute) note(log *slog.Logger, err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.reason, d.seen = err.Error(), time.Now(); time.Since(d.logged) > reminderInterval {
		d.logged = d.seen
		log.Warn("two groups may claim one shard", "reason", d.reason)
	}
}

func (d *dispute) within(age time.Duration) string {
	d.mu.Lock()
	defer d.mu.Unlock()
	if time.Since(d.seen) > age {
		return ""
	}
	return d.reason
}

// disputed says why it is in doubt which group has this node's shard, or any other.
func (n *Node) disputed() string {
	if n.candidate() {
		return cmp.Or(n.trouble.String(), "it has yet to take over its shard")
	}
	for _, c := range n.callers() {
		if p := n.place(); c.RootID != "" && c.RootID != n.family() && n.cluster() != "" && !p.Detached {
			return fmt.Sprintf("%s takes it for a shard of another cluster", c.Addr)
		}
	}
	return n.dispute.within(10 * n.cfg.ElectionTimeout)
}

// disputeIn says why the slots of these shards may not have exactly one owner each.
func disputeIn(shards []Overview) string {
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
	return ""
}
