package cluster

import (
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/internal/wire"
)

// Replies travel as a marker and then each reply behind its length.
const (
	repliesFollow      = 0
	repliesWithheld    = 1 // too large, too costly or not at hand; the caller's own replica has them
	repliesClockBehind = 2
	repliesLeaderBusy  = 3 // from level 2

	maxForwardedReplyBytes = 8 << 20
)

// handle is the peer.Handler.
func (n *Node) handle(ctx context.Context, from raft.ServerID, method peer.Method, body []byte) ([]byte, error) {
	switch method {
	case peer.ClaimElection:
		return peer.ServeJSON(ctx, body, n.serveClaim)
	case peer.Propose:
		return n.handlePropose(body)
	case peer.ReadPoint:
		return n.handleReadPoint(from, body)
	case peer.Read:
		return n.handleRead(ctx, body)
	case peer.Term:
		return encodeNumbers(n.raft.CurrentTerm(), uint64(n.wallTime().UnixMicro())), nil
	case peer.Join:
		return peer.ServeJSON(ctx, body, n.admit)
	case peer.Transfer:
		return peer.ServeJSON(ctx, body, n.serveTransfer)
	case peer.Remove:
		return peer.ServeJSON(ctx, body, n.serveRemove)
	case peer.Checkpoint:
		return peer.ServeJSON(ctx, body, n.serveCheckpoint)
	case peer.Digest:
		return peer.ServeJSON(ctx, body, n.serveDigest)
	case peer.Status:
		return json.Marshal(n.Status())
	}
	return n.engine.Handle(ctx, method, body)
}

// decodeProposal reads an entry that another node wants in the log.
func decodeProposal(body []byte) (entry, error) {
	e, err := decodeEntry(body)
	if err == nil && e.kind != entryBatch {
		err = errors.New("only batches are forwarded")
	}
	if err == nil {
		// An operation from a newer release would stop every older replica.
		err = e.level.Check(e.payload)
	}
	if err != nil {
		return e, fmt.Errorf("%w: %w", peer.ErrRefused, err)
	}
	return e, nil
}

func (n *Node) handlePropose(body []byte) ([]byte, error) {
	e, err := decodeProposal(body)
	if err != nil {
		return nil, err
	}
	var result outcome
	r, err := n.reign()
	if err == nil {
		result, err = r.propose(e)
	} else if n.leader().leader.ID == n.id && n.machine.watch.running() >= slowEntry {
		err = errLeaderBusy
	}
	if errors.Is(err, errLeaderBusy) && e.level > fsm.FirstLevel {
		return []byte{repliesLeaderBusy}, nil
	}
	return encodeReplies(result.replies), err
}

// callReadPoint sends this node's term along. It is read after the reads
// arrived, so the leader can count it, and among three voters need ask no one.
func (n *Node) callReadPoint(ctx context.Context, leader peer.Target) (readPoint, error) {
	body, err := n.network.Call(ctx, leader, peer.ReadPoint, encodeNumbers(n.raft.CurrentTerm()))
	if err != nil {
		return readPoint{}, err
	}
	d := wire.NewDecoder(body)
	at := readPoint{d.Uint64(), int64(d.Uint64())}
	if d.More() { // so that a node can write before it has caught up
		n.reached(fsm.Level(d.Uint64()))
	}
	return at, d.Err()
}

func (n *Node) handleReadPoint(from raft.ServerID, body []byte) ([]byte, error) {
	v, d := n.leader(), wire.NewDecoder(body)
	r := v.reign.Load()
	if term := d.Uint64(); r == nil || d.Err() != nil || term > r.term {
		return nil, errNotLeader
	}
	at, err := r.readPoint(v.ctx, from) // raft ends the view when the majority falls silent
	return encodeNumbers(at.index, uint64(at.time), uint64(n.Level())), err
}

func (n *Node) callRead(ctx context.Context, on peer.Target, at readPoint, ops []byte) ([]resp.Reply, error) {
	return decodeReplies(n.network.Call(ctx, on, peer.Read, append(encodeNumbers(at.index, uint64(at.time)), ops...)))
}

func (n *Node) handleRead(ctx context.Context, body []byte) ([]byte, error) {
	d := wire.NewDecoder(body)
	at, ops := readPoint{d.Uint64(), int64(d.Uint64())}, d.Rest()
	if n.machine.watch.running() >= slowEntry {
		return encodeReplies(nil), nil
	}
	if n.machine.applied.Load() < at.index {
		ctx, cancel := context.WithTimeout(ctx, n.patience(0))
		defer cancel()
		if err := n.machine.await(ctx, at.index); err != nil {
			return nil, err
		}
	}
	replies, err := n.machine.state.Query(fsm.Query{Ops: ops, Time: at.time, Light: true})
	switch {
	case errors.Is(err, fsm.ErrClockBehind):
		return []byte{repliesClockBehind}, nil
	case errors.Is(err, fsm.ErrCostly):
		return encodeReplies(nil), nil
	}
	return encodeReplies(replies), errors.Join(err, d.Err())
}

func (n *Node) callTerm(ctx context.Context, of peer.Target) (term uint64, clockMicros int64, err error) {
	body, err := n.network.Call(ctx, of, peer.Term, nil)
	if err != nil {
		return 0, 0, err
	}
	d := wire.NewDecoder(body)
	return d.Uint64(), int64(d.Uint64()), d.Err()
}

func encodeNumbers(numbers ...uint64) (dst []byte) {
	for _, n := range numbers {
		dst = binary.BigEndian.AppendUint64(dst, n)
	}
	return dst
}

func beginReplies(count int) []byte {
	return binary.AppendUvarint(append(make([]byte, 0, 16+8*count), repliesFollow), uint64(count))
}

// encodeReplies is for a caller with a replica of its own, which has them if they are withheld.
func encodeReplies(replies []resp.Reply) []byte {
	if replies == nil {
		return []byte{repliesWithheld}
	}
	body := beginReplies(len(replies))
	for _, reply := range replies {
		data, err := reply.Bytes(maxForwardedReplyBytes - len(body))
		if err != nil {
			return []byte{repliesWithheld}
		}
		body = wire.AppendBytes(body, data)
	}
	return body
}

// decodeReplies takes the results of a call. It returns nil for withheld replies.
func decodeReplies(body []byte, err error) ([]resp.Reply, error) {
	if err != nil {
		return nil, err
	}
	d := wire.NewDecoder(body)
	switch d.Byte() {
	case repliesFollow:
	case repliesClockBehind:
		return nil, fsm.ErrClockBehind
	case repliesLeaderBusy:
		return nil, errLeaderBusy
	default:
		return nil, nil
	}
	replies := make([]resp.Reply, d.Count())
	for i := range replies {
		replies[i] = resp.Raw(d.Bytes())
	}
	if d.Err() != nil {
		return nil, d.Err()
	}
	return replies, nil
}

// handleSnapshot is the peer.StreamHandler.
func (n *Node) handleSnapshot(ctx context.Context, description []byte, body io.Reader) ([]byte, error) {
	return n.engine.HandleSnapshot(ctx, description, body)
}
