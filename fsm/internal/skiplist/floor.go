package skiplist

import "bytes"

// maxStaleFloorBytes bounds a floor that outlives the entry it was taken from, since nothing counts its memory.
const maxStaleFloorBytes = 512

func (e *Entry) size() int { return len(e.Member) + len(e.Value) }

// floorBetween returns a key after last and not after first. It pins no arena. It is a copy of
// the shortest such key, unless that would be most of a record that lies apart, which it then shares.
func floorBetween(last, first Entry) *Entry {
	floor := first
	switch {
	case last.Score != first.Score:
		return &Entry{Score: first.Score}
	case !bytes.Equal(last.Value, first.Value):
		floor.Member, floor.Value = nil, divergence(last.Value, first.Value)
	default:
		floor.Member = divergence(last.Member, first.Member)
	}
	if floor.size() > max(maxCopiedBytes, first.size()/2) {
		return new(first)
	}
	return &Entry{floor.Score, bytes.Clone(floor.Member), bytes.Clone(floor.Value)}
}

// divergence returns later, up to the first byte that earlier does not share.
func divergence(earlier, later []byte) []byte {
	i := 0
	for i < len(earlier) && earlier[i] == later[i] {
		i++
	}
	return later[:i+1]
}

// renewFloor works out the floor of the block at p again, from the entries that are beside it now.
func (t *towers) renewFloor(p *path) {
	var before path
	t.seekRank(p.rank[0]-1, &before)
	n := t.nodes.edit(p.node[0])
	previous := t.nodes.at(n.prev)
	n.floor = floorBetween(previous.entry(len(previous.slots)-1), n.entry(0))
	for level := range int(n.links) {
		t.link(before.node[level], level).score = n.floor.Score
	}
}
