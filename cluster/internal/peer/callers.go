package peer

import (
	"slices"
	"sync"
	"time"
)

const maxCallers = 512

// A Caller is a member of some cluster that has probed this node, or whose connection it has
// refused. Callers are how a wiped node learns that it once belonged to a cluster.
type Caller struct {
	Cluster       string
	Addr          string // empty if its release does not say
	ExpectsMember bool   // it takes this address for that of a member
	RootID        string // set if it takes this address for that of another shard
	At            time.Time
}

type callers struct {
	mu     sync.Mutex
	latest []Caller // oldest first
}

func (c *callers) note(h hello) {
	caller := Caller{h.Cluster, h.Addr, h.To != "", h.RootID, time.Now()}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.latest = slices.DeleteFunc(c.latest, func(old Caller) bool {
		old.At = caller.At
		return old == caller
	})
	c.latest = append(c.latest[max(len(c.latest)+1-maxCallers, 0):], caller)
}

// Callers returns those that have called within the given time.
func (n *Network) Callers(within time.Duration) []Caller {
	n.callers.mu.Lock()
	defer n.callers.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(n.callers.latest), func(c Caller) bool { return time.Since(c.At) > within })
}
