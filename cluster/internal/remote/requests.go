package cluster

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/wait"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/internal/wire"
)

// A node batches for another shard's leader as a follower does for its own, under an origin
// for that shard alone. The limits are those of the leader, which knows the size of its machines.

// Write implements Group.
func (r *remote) Write(request Request) *Future {
	r.node.operations.Add(uint64(request.Count))
	return r.writes.push(request)
}

func (r *remote) call(v *view, within time.Duration, method peer.Method, body []byte) ([]byte, error) {
	if !v.known() {
		return nil, errNotLeader
	}
	ctx, cancel := context.WithTimeout(v.ctx, within)
	defer cancel()
	return r.node.visit(ctx, v.leader, r.first, method, body)
}

// commit sees one batch through, whatever happens to the leader.
func (r *remote) commit(b batch) {
	q, v := r.writes, r.leader()
	if !v.known() {
		v.pause(q.left(b[0].arrived))
		return
	}
	r.sequence++
	e := entry{kind: entryBatch, visiting: true, origin: r.origin, sequence: r.sequence, floor: r.account.Load().Index, share: entryShare, payload: b.ops(true)}
	for waiting, inDoubt := b, false; len(waiting) > 0 && r.node.ctx.Err() == nil; waiting = q.expire(waiting, ErrUncertain) {
		v, e.level = r.leader(), min(r.account.Load().Level, fsm.MaxLevel)
		replies, err := decodeReplies(r.call(v, q.left(waiting[0].arrived), peer.Apply, e.encode()))
		switch {
		case err == nil && b.answer(replies):
			q.advance()
			return
		case err == nil: // it was applied, and the replies are lost
			b.fail(ErrUncertain)
			return
		case errors.Is(err, errLeaderBusy):
			q.advance()
		}
		if v.pause(retryDelay); errors.Is(err, peer.ErrRefused) && !inDoubt {
			return
		}
		inDoubt = true
	}
	b.fail(ErrUncertain)
}

func (n *Node) handleApply(body []byte) ([]byte, error) {
	e, err := decodeProposal(body)
	if err != nil {
		return nil, err
	}
	r, err := n.reign()
	if err != nil {
		return nil, err
	}
	e.limits = *n.limits.Load()
	result, err := r.propose(e)
	if errors.Is(err, errLeaderBusy) {
		return []byte{repliesLeaderBusy}, nil
	} else if result.replies == nil {
		return encodeReplies(nil), err
	}
	return encodeAllReplies(result.replies, "UNCERTAIN the command ran, but its reply"), err
}

// encodeAllReplies is for a caller that has no replica to turn to. The replies may be
// those of several clients, so large ones leave room for small ones.
func encodeAllReplies(replies []resp.Reply, outcome string) []byte {
	const roomForLarge, small = peer.MaxFrameBytes / 2, 8 << 10
	body := beginReplies(len(replies))
	for _, reply := range replies {
		data, err := reply.Bytes(min(max(roomForLarge-len(body), small), resp.MaxReplyBytes))
		if err != nil {
			data = fmt.Appendf(nil, "-%s is too large to pass between shards; ask a node of the key's own shard\r\n", outcome)
		}
		body = wire.AppendBytes(body, data)
	}
	return body
}

// ReadStale implements Group.
func (r *remote) ReadStale(request Request) ([]resp.Reply, error) { return r.Read(request) }

// Read implements Group. A costly read has a call of its own, so that it holds up no other.
func (r *remote) Read(request Request) ([]resp.Reply, error) {
	if r.node.operations.Add(uint64(request.Count)); !request.Costly {
		return r.reads.push(request).Wait()
	}
	began := time.Now()
	for inTurn := r.reads.yield(r.node.ctx, began); inTurn && r.node.ctx.Err() == nil && r.reads.left(began) > 0; {
		v := r.leader()
		if replies, err := r.fetch(v, maxBusyWait, request); err == nil {
			return replies, nil
		}
		v.pause(retryDelay)
	}
	return nil, ErrUnavailable
}

func (r *remote) query(b batch) {
	v, left := r.leader(), r.reads.left(b[0].arrived)
	if !v.known() {
		v.pause(left)
	} else if replies, err := r.fetch(v, left, Request{Ops: b.ops(false), Count: b.count()}); err != nil || !b.answer(replies) {
		v.pause(retryDelay)
	}
}

func (r *remote) fetch(v *view, within time.Duration, request Request) ([]resp.Reply, error) {
	head := binary.AppendUvarint([]byte{byte(bit(request.Costly)), byte(bit(request.Divisible))}, uint64(request.Count))
	return decodeReplies(r.call(v, within, peer.Query, wire.Append(head, request.Ops)))
}

func (n *Node) handleQuery(body []byte) ([]byte, error) {
	d := wire.NewDecoder(body)
	request := Request{Costly: d.Byte() != 0, Divisible: d.Byte() != 0, Count: d.Count(), Ops: d.Rest()}
	if err := errors.Join(d.Err(), n.Level().Check(request.Ops)); err != nil {
		return nil, err
	}
	replies, err := n.read(request)
	if err != nil {
		return nil, err
	}
	return encodeAllReplies(replies, "ERR the reply"), nil
}

// Backup implements Group.
func (r *remote) Backup(ctx context.Context) (fsm.Slots, io.ReadCloser, error) {
	for began := time.Now(); r.reads.left(began) > 0 && ctx.Err() == nil; wait.Sleep(ctx, retryDelay) {
		v := r.leader()
		if !v.known() {
			continue
		}
		backup, err := r.node.network.Download(ctx, v.leader, addressTo(r.first))
		if err != nil {
			continue
		}
		// Once it has begun, the backup outlasts the leader's reign.
		stop, end := context.AfterFunc(v.ctx, func() { _ = backup.Close() }), make([]byte, 8)
		if _, err = io.ReadFull(backup, end); stop() && err == nil {
			return fsm.Slots{First: r.first, End: int(binary.BigEndian.Uint64(end))}, backup, nil
		}
		_ = backup.Close()
	}
	return fsm.Slots{}, nil, ErrUnavailable
}
