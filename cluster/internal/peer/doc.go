// Package peer connects the nodes of a cluster. It promises that a message reaches the
// node that it is meant for, or no node at all.
//
// One port carries everything, inside TLS if that is configured. A connection opens with a
// handshake (handshake.go), which chooses what it is for:
//
//   - Calls, one request and one response at a time (call.go, methods.go).
//   - Shared calls to another shard, many at a time (shared.go).
//   - A stream, which sends a body of any size, such as a snapshot (stream.go).
//   - A download, which fetches one from another shard (download.go).
//   - A probe, which asks any node who it is (probe.go).
//
// These always hold:
//
//   - Within a Raft group, the handshake names the cluster ID and the node ID that are meant.
//     So an address that has passed to another node, or to the same node with a wiped disk,
//     reaches nobody.
//   - Between shards, it names the root ID, which all shards share. It may also name the
//     cluster ID of the group that is meant, so that an earlier generation of the shard refuses.
//   - Until Open, a node answers only probes.
//   - A call that fails with ErrRefused had no effect. After any other error it may have had one.
//     This package never sends a call twice.
//   - A node has a few connections to each other node, whatever the load, because calls wait for their
//     turns (turns.go). Those to other shards cannot take the room of those within its group.
//   - Frames are limited in size, and memory for a frame is allocated only as its bytes arrive.
package peer
