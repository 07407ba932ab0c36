package pubsub

import (
	"slices"

	"github.com/zraft/zraft/cluster"
)

// A gap is messages that are lost, up to a place in one shard's log.
type gap struct {
	end   cluster.News
	cause error
}

// heldMessages are those that come for a subscriber while its changes are under way. Only the marks
// of the changes can tell which of them it should get. Their user holds the hub's lock and the subscriber's.
type heldMessages struct {
	kept, rest []delivery            // one sequence, of which evict has been through the first part
	gaps       map[cluster.Group]gap // the last of each shard
}

func (h *heldMessages) hold(d delivery) { h.rest = append(h.rest, d) }

func (h *heldMessages) messages() []delivery { return slices.Concat(h.kept, h.rest) }

// evict removes the message that is least likely to be needed: the oldest whose route is yet to open.
func (h *heldMessages) evict() (delivery, bool) {
	for len(h.rest) > 0 {
		d := h.rest[0]
		h.rest[0], h.rest = delivery{}, h.rest[1:]
		if !d.route.open {
			return d, true
		}
		h.kept = append(h.kept, d)
	}
	return delivery{}, false
}

func (h *heldMessages) note(g gap) {
	if h.gaps == nil {
		h.gaps = map[cluster.Group]gap{}
	}
	if g.end.Index >= h.gaps[g.end.From].end.Index {
		h.gaps[g.end.From] = g
	}
}

// lossAfter returns the cause of a gap that reaches past a mark, if there is one.
func (h *heldMessages) lossAfter(mark Mark) error {
	for _, g := range h.gaps {
		if !mark.Covers(g.end) {
			return g.cause
		}
	}
	return nil
}
