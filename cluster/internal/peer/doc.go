// Package peer connects the nodes of a cluster.
//
// One port carries everything. A connection opens with a handshake that names
// the protocol version, the cluster, the node that is meant and a channel:
// calls, a stream, or a probe. So an address that has passed to
// another node, or to the same node with a wiped disk, reaches nobody.
// Between shards it names their family, and the cluster of the generation that is meant.
// With TLS, all of that happens inside it.
package peer
