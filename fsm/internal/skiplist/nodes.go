package skiplist

import "slices"

const nodesPerPage = 32

// nodes is an array of nodes in copy-on-write pages, so that neither growing it
// nor sharing it moves them all at once.
type nodes []page

type page struct {
	nodes  []node
	shared bool
}

// at returns a node for reading.
func (a nodes) at(id nodeID) *node { return &a[id/nodesPerPage].nodes[id%nodesPerPage] }

// edit returns a node for writing. It is good until the array grows.
func (a nodes) edit(id nodeID) *node {
	a[id/nodesPerPage].own()
	return a.at(id)
}

func (p *page) own() {
	if p.shared {
		*p = page{nodes: slices.Clone(p.nodes)}
	}
}

// grown returns the array with n more nodes.
func (a nodes) grown(n int) nodes {
	for range n {
		if len(a) == 0 || len(a[len(a)-1].nodes) == nodesPerPage {
			a = append(a, page{})
		}
		last := &a[len(a)-1]
		last.own()
		last.nodes = append(last.nodes, node{})
	}
	return a
}

// share returns an array that copies a's pages as it changes them.
func (a nodes) share() nodes {
	c := slices.Clone(a)
	for i := range c {
		c[i].shared = true
	}
	return c
}
