// Package split gives the upper slots of a shard to a new Raft group, without moving a key. The
// new group gets the keys by following the old shard's log, and one entry of that log parts them.
// A Parent is the old shard's leader, and a Child is a node of the new group.
//
//  1. Empty nodes choose the largest shard and ask for their turn (package founding). The Parent
//     names their addresses in the shard's record. A shard makes one split at a time.
//  2. The Parent makes them members without a vote, and they catch up like any follower.
//  3. The Parent commits a record with a Split. That entry is the only decision. Every replica,
//     old or new, applies it alike and gives up the upper slots (replica.applyRecord).
//  4. A Child's log takes nothing after that entry (Child.Fence, which engine.cutAtFence enforces).
//     When it hears that the entry is committed, it takes the new group's ID and appends the same two
//     entries as its peers do (engine.Branch): one takes the upper slots in place of the lower, and one
//     makes the new nodes the voters. They then elect a leader.
//  5. When the Parent sees that leader serve, it removes the new nodes from its own group, and clears
//     the record for the next split.
//
// What must stay true:
//
//   - Each step follows from the record and the node's stored place, so any leader can take the
//     next one, and any node can crash between two.
//   - No key is written on both sides, because the state machine checks each operation's slot when it
//     applies it (fsm/shard.go). A write for an upper slot that enters the old log after the split does
//     not run. Its node waits for a larger shard map and sends it to the new shard (server/internal/shard),
//     so the client sees only a delay.
//   - A Child serves no client until step 4. A batch in doubt could otherwise run on both sides.
//   - From step 3 to step 5, the old shard's log is the only sure copy of the upper slots' keys, so
//     no replica takes a snapshot. A Child that lacks the split's entry stays with the old shard for
//     as long as only that may have it. If the whole new group is lost, an empty one follows the same
//     log to the same entry (resplit.go).
//   - Nothing is copied or freed at the split, so it takes no longer for large keys than for none.
package split
