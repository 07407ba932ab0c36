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

// An interim is what comes for a subscriber while its changes are under way. Only their
// marks can tell which of it the subscriber is owed. Its user holds the hub's lock and the subscriber's.
type interim struct {
	spared, rest []Delivery            // one sequence, of which shed has been through the first part
	gaps         map[cluster.Group]gap // the last of each shard
}

func (in *interim) hold(d Delivery) { in.rest = append(in.rest, d) }

func (in *interim) messages() []Delivery { return slices.Concat(in.spared, in.rest) }

// shed removes the message that is least likely to be owed: the oldest whose route is yet to open.
func (in *interim) shed() (Delivery, bool) {
	for len(in.rest) > 0 {
		d := in.rest[0]
		in.rest[0], in.rest = Delivery{}, in.rest[1:]
		if !d.route.open {
			return d, true
		}
		in.spared = append(in.spared, d)
	}
	return Delivery{}, false
}

func (in *interim) note(g gap) {
	if in.gaps == nil {
		in.gaps = map[cluster.Group]gap{}
	}
	if g.end.Index >= in.gaps[g.end.From].end.Index {
		in.gaps[g.end.From] = g
	}
}

// lossBehind returns the cause of a gap that reaches past a mark, if there is one.
func (in *interim) lossBehind(mark *cluster.Mark) error {
	for _, g := range in.gaps {
		if !mark.Covers(g.end) {
			return g.cause
		}
	}
	return nil
}
