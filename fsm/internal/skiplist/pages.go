package skiplist

import "slices"

// pageNodes is how many nodes are copied when one changes after a clone.
const pageNodes = 64

// A token stands for one map, or for a line of successors.
type token struct{ _ byte }

// pages holds a map's nodes, and shares them with its clones.
type pages struct {
	all   []page
	count int
	owner *token // of the pages that it may change in place
	line  *token // of the pages to whose arenas it may add
}

type page struct {
	nodes       []node
	owner, line *token
}

// at returns a node for reading.
func (p *pages) at(id nodeID) *node { return &p.all[id/pageNodes].nodes[id%pageNodes] }

// edit returns a node for changing. It stays good until the next grow or clone.
func (p *pages) edit(id nodeID) *node { return &p.own(int(id / pageNodes)).nodes[id%pageNodes] }

func (p *pages) own(i int) *page {
	mine := &p.all[i]
	if mine.owner == p.owner {
		return mine
	}
	mine.nodes, mine.owner = slices.Clone(mine.nodes), p.owner
	for j := 0; mine.line != p.line && j < len(mine.nodes); j++ {
		mine.nodes[j].arena = slices.Clip(mine.nodes[j].arena)
	}
	mine.line = p.line
	return mine
}

func (p *pages) grow(nodes int) {
	for range nodes {
		if p.count%pageNodes == 0 {
			p.all = append(p.all, page{owner: p.owner, line: p.line})
		}
		last := p.own(len(p.all) - 1)
		last.nodes, p.count = append(last.nodes, node{}), p.count+1
	}
}

// share returns a copy of the same line. It may run beside readers.
func (p *pages) share() pages {
	p.owner = new(token)
	return pages{slices.Clone(p.all), p.count, new(token), p.line}
}
