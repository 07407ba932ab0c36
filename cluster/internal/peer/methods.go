package peer

import (
	"context"
	"encoding/json"
	"time"
)

// The calls between nodes, each with its request → response. The busy ones are binary, with
// numbers in eight bytes; the others are JSON. The methods' numbers are on the wire.
const (
	// Within a Raft group.
	Propose   Method = 1 // an entry → its replies
	ReadIndex Method = 2 // the caller's term → the index, time and level for a linearizable read
	Read      Method = 3 // index, time, operations → replies
	Term      Method = 4 // → term, wall clock in microseconds
	Join      Method = 5 // a node that asks to be a member →
	Status    Method = 6 // → the node's status

	// Raft's own messages.
	Append     Method = 7
	Vote       Method = 8
	PreVote    Method = 9
	TimeoutNow Method = 10
	// VoterState asks a voter whether it too misses the leader, and how long its log is.
	VoterState Method = 15

	// What operators ask of the leader.
	Transfer   Method = 11
	Remove     Method = 12
	Checkpoint Method = 13
	Digest     Method = 14 // asked of every member

	// What other shards ask. Each request begins with the first slot of the shard that is meant.
	ShardStatus     Method = 16 // the caller's shard map, and how long to wait for a change → the shard's status
	ProposeRemote   Method = 17 // an entry → its replies
	ReadRemote      Method = 18 // flags, count, operations → replies
	Events          Method = 19 // index, flags, milliseconds to wait → published messages and filled keys
	RequestSplit    Method = 20 // the addresses of a new group → the shard's status
	Overview        Method = 21 // → the status of each member
	Verify          Method = 22 // → the digest of each member
	ClaimGeneration Method = 23 // a recovered group's claim to a shard → whether this shard agrees
	Resplit         Method = 24 // the nodes of an empty group that replaces a lost new shard → the shard's status
)

// Timeout is how long a call of this size may take before its connection is
// taken for dead.
func (n *Network) Timeout(size int) time.Duration {
	const slowestBytesPerSecond = 256 << 10
	return n.CallTimeout + time.Duration(size)*(time.Second/slowestBytesPerSecond)
}

// HandshakeTimeout is how long it may take to connect, which is up to four round trips.
func (n *Network) HandshakeTimeout() time.Duration { return max(minHandshakeTimeout, n.CallTimeout) }

// CallJSON makes a call whose request and response are JSON.
func CallJSON[Request, Response any](ctx context.Context, n Client, to Target, method Method, req *Request, resp *Response) error {
	body, err := json.Marshal(req)
	if err != nil {
		return err
	}
	if _, bounded := ctx.Deadline(); !bounded {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, n.Timeout(0))
		defer cancel()
	}
	if body, err = n.Call(ctx, to, method, body); err != nil {
		return err
	}
	return json.Unmarshal(body, resp)
}

// ServeJSON answers such a call.
func ServeJSON[Request, Response any](ctx context.Context, body []byte, serve func(context.Context, *Request) (Response, error)) ([]byte, error) {
	req := new(Request)
	if err := json.Unmarshal(body, req); err != nil {
		return nil, err
	}
	resp, err := serve(ctx, req)
	if err != nil {
		return nil, err
	}
	return json.Marshal(resp)
}
