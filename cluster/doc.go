// Package cluster replicates a state machine with Raft, and lets every node
// take every request. It moves opaque operations and knows no command.
//
// # Writes
//
// Each node has one batch in flight. While that commits, the next collects
// whatever the node's clients have waiting, so batches grow with the load, and
// a lone client waits for no timer. A batch is one log entry, named by its origin (a random
// number drawn when the process starts) and a sequence number. The state
// machine applies each name once, so an origin that is unsure of a batch sends
// it again. Replies come from the leader or, if those are lost, from the
// origin's own replica. See write.go and origins.go.
//
// # Reads
//
// The leader takes its commit index, and then confirms, by asking after the
// reads arrived, that a majority has not moved to a later term. Any replica that
// has reached that index may answer. Clocks play no part. See read.go and
// reign.go.
//
// # Members
//
// A node's ID is random and is lost with its data, so a wiped node is a
// stranger: it joins without a vote and gets one when it has caught up. See
// formation.go and membership.go.
//
// # Shards
//
// A cluster grows by adding groups, each with its own log and some of the slots. A
// new group follows an old one until one entry splits them; see split.go and heir.go.
// A node reaches every other group through its Map, and leaves it to its caller to
// choose among them; see atlas.go and forward.go.
package cluster
