// Package cluster replicates a state machine with Raft, and lets every node take every request.
// It moves the operations of package fsm, and leaves their meaning to that package.
//
// A Node only puts mechanisms together (wiring.go) and runs them (node.go). Each mechanism is a
// package under internal, whose opening comment gives its promise. docs/architecture.md lists them,
// and has a diagram of each of the three paths below.
//
// # Words beyond Raft's
//
//   - A shard is a range of hash slots, and a group is the Raft group that serves it. Each group has
//     a cluster ID of its own, which is what a field named Cluster holds. The root ID names all
//     the shards together.
//   - A generation is one of the groups that have served a shard. After a recovery, a group is a
//     candidate for the next one. That has nothing to do with a candidate in a Raft election.
//   - The level is the cluster's feature version. It says which formats and commands its log may hold.
//   - The record is what a shard's log says of its slots and splits. The place is what one node has
//     stored of its own shard and all others.
//   - A view is a node's belief about who leads, and ends when that changes.
//   - An origin is one run of a node's process, which names its batches.
//
// Some JSON field names are older words for these, and stay because releases exchange them.
//
// # A write
//
// A node has one batch of writes in flight for each shard. A batch has a name, and the replicas apply
// each name once, so a node that is unsure of a batch sends it again. Read:
//
//  1. internal/batch/queue.go, where Node.Write puts the request in line.
//  2. internal/batch/writer.go, which sends each batch until it is answered.
//  3. internal/local/write.go, which takes it to the leader. For another shard, that is
//     internal/remote/requests.go.
//  4. internal/leader/term.go, which appends it to the log.
//  5. internal/replica/replica.go, which applies it on every node.
//
// # A read
//
// The leader takes its commit index, and confirms that a majority had not moved to a later term when
// the reads arrived. It counts itself and the follower that asks, and asks others only if that is
// too few. Any replica that has reached the index may answer. Read:
//
//  1. internal/local/read.go, which gets one read index for each batch of reads, and runs them.
//  2. internal/leader/leader.go and quorum.go, which confirm the index.
//
// # A split
//
// A cluster grows by adding Raft groups, each with its own log and some of the slots. A new group
// follows an old one until one entry splits them. A node reaches every other group through its Map,
// and leaves it to its caller to choose among them. Read:
//
//  1. internal/split/doc.go, for the steps.
//  2. internal/founding/shard.go, where empty nodes choose a shard.
//  3. internal/split/parent.go, for that shard's leader.
//  4. internal/split/child.go, for the new nodes.
package cluster
