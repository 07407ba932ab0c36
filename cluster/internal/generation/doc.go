// Package generation decides which Raft group has a shard. Raft elects the leader of a group, but
// after a recovery there may be two groups.
//
// Its promise is that a group which was recovered or founded anew never serves beside the one that
// it replaces, or beside a rival, as long as the other shards can reach them. Such a group is a
// candidate. It serves nothing until every other shard has agreed to its Claim and has put that in
// its log.
//
//   - A shard agrees only while the present generation has neither a leader nor the voters to elect one.
//   - A candidate that has seen the present generation lead is refused for good. Otherwise a forgotten
//     copy would wait for the next restart of the real shard, and then replace it.
//   - All candidates ask the shards in one order, so the first shard chooses between rivals.
//   - A candidate replaces only the generation that it comes from, or one that its operator had been
//     told of. So a rival that starts late cannot replace the winner.
//   - Each attempt starts from the stored shardmap.Place, so any leader of the candidate can make the next.
//
// Every new leader passes the Gate before it serves (gate.go). A candidate's leader campaigns there
// (candidate.go), and the other shards judge its claim (claim.go) and record it (records.go). Both rest
// on a Survey of the old group (survey.go). Rivals looks for another generation that is still running.
package generation
