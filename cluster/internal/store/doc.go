// Package store is a node's data directory: its identity, its vote, its Raft log and its
// latest snapshot. It promises that what it has acknowledged survives a crash or a power
// cut, and that it never returns damaged data.
//
// An entry goes first to a cache, then with one sync to the journal, and later in bulk to
// raft-boltdb (append.go). The identity and the vote are one record in the same database
// (stable.go). A snapshot is a file of its own (snapshots.go, sink.go).
//
// These always hold:
//
//   - Every write is synced before it returns, but see Log.SyncLaterIf.
//   - Everything that is read has passed a checksum. A torn write at the end of the journal
//     is dropped, as it was never acknowledged. Any other damage is an error.
//   - The log has no gaps, and reaches back to the latest snapshot.
//   - A file gets its final name only once it is whole and synced.
//   - The store never works around a failed write to the log or the vote. Nobody knows then
//     what the disk holds, and a node that forgets what it acknowledged can undo a commit.
//     So the node stops, and the store changes nothing more (disk.go).
//   - The directory's format is never below the level of what it holds, so that an older
//     release refuses to open it.
package store
