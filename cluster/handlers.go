package cluster

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"time"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/call"
	"github.com/zraft/zraft/cluster/internal/generation"
	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/shardcall"
	"github.com/zraft/zraft/cluster/internal/split"
	"github.com/zraft/zraft/cluster/internal/wait"
	"github.com/zraft/zraft/fsm"
)

// handlers passes each call from another node to the mechanism that answers it.
type handlers struct{ n *Node }

// member answers a node of the same group.
func (h handlers) member(ctx context.Context, from raft.ServerID, method peer.Method, body []byte) ([]byte, error) {
	switch n := h.n; method {
	case peer.Propose:
		return n.local.ServePropose(body)
	case peer.ReadIndex:
		return n.local.ServeReadIndex(from, body)
	case peer.Read:
		return n.local.ServeRead(ctx, body)
	case peer.Term:
		return n.leader.ServeTerm(), nil
	case peer.VoterState:
		return peer.ServeJSON(ctx, body, n.detector.ServeState)
	case peer.Join:
		return peer.ServeJSON(ctx, body, n.group.ServeJoin)
	case peer.Transfer:
		return peer.ServeJSON(ctx, body, n.group.ServeTransfer)
	case peer.Remove:
		return peer.ServeJSON(ctx, body, n.group.ServeRemove)
	case peer.Checkpoint:
		return peer.ServeJSON(ctx, body, n.verifier.ServeCheckpoint)
	case peer.Digest:
		return peer.ServeJSON(ctx, body, n.verifier.ServeDigest)
	case peer.Status:
		return json.Marshal(n.Status())
	default:
		return n.raft.Handle(ctx, method, body)
	}
}

func (h handlers) snapshot(ctx context.Context, description []byte, body io.Reader) ([]byte, error) {
	return h.n.raft.HandleSnapshot(ctx, description, body)
}

func (h handlers) disconnected(id raft.ServerID) { h.n.detector.Disconnected(id) }

// otherShard answers a node of another shard.
func (h handlers) otherShard(ctx context.Context, _ raft.ServerID, method peer.Method, body []byte) ([]byte, error) {
	n := h.n
	body, err := shardcall.Receive(n.place.Place(), body)
	if err != nil {
		return nil, err
	}
	switch method {
	case peer.ProposeRemote:
		return n.forOthers.Apply(body)
	case peer.ReadRemote:
		return n.forOthers.Query(body)
	case peer.Events:
		return n.forOthers.Events(ctx, body)
	case peer.ShardStatus:
		return peer.ServeJSON(ctx, body, h.serveShardStatus)
	case peer.RequestSplit:
		return peer.ServeJSON(ctx, body, func(_ context.Context, addrs *[]string) (shardcall.Status, error) {
			err := n.parent.GiveTurn(*addrs)
			return h.shardStatus(), err
		})
	case peer.Resplit:
		return peer.ServeJSON(ctx, body, func(ctx context.Context, r *split.ResplitRequest) (shardcall.Status, error) {
			err := n.parent.Resplit(ctx, r)
			return h.shardStatus(), err
		})
	case peer.ClaimGeneration:
		return peer.ServeJSON(ctx, body, func(ctx context.Context, claim *generation.Claim) (generation.Verdict, error) {
			if !n.leader.Serving() {
				return generation.Verdict{}, call.ErrNotLeader
			}
			return n.gate.Records.ServeClaim(ctx, n.leader, claim)
		})
	case peer.Overview:
		return json.Marshal(n.poller.Overview(ctx))
	case peer.Verify:
		return peer.ServeJSON(ctx, body, func(ctx context.Context, _ *struct{}) (Verification, error) { return n.verifier.Verify(ctx) })
	}
	return nil, fmt.Errorf("%w: this release has no method %d for other shards", peer.ErrRefused, method)
}

func (h handlers) download(ctx context.Context, body []byte, w io.Writer) error {
	if _, err := shardcall.Receive(h.n.place.Place(), body); err != nil {
		return err
	}
	return h.n.forOthers.Download(ctx, w)
}

// serveShardStatus learns what the caller knows. A node that has nothing to add holds its answer back for
// as long as it is allowed to, so that the caller hears of the next shard or the next leader at once.
func (h handlers) serveShardStatus(ctx context.Context, r *shardcall.StatusRequest) (shardcall.Status, error) {
	n := h.n
	n.place.Learn(r.Shards, r.Leads)
	ctx, cancel := context.WithTimeout(ctx, min(r.Hold, time.Minute))
	defer cancel()
	v, m := n.views.Get(), n.Map()
	switch _, digest := n.place.Summary(); {
	case r.AwaitLeader:
		h.awaitServing(ctx)
	case n.leader.Serving() && (r.Has(digest) || len(m.Shards) <= len(r.Shards)):
		select {
		case <-m.outdated:
		case <-v.Ctx.Done():
		case <-ctx.Done():
		}
	}
	s := h.shardStatus()
	if r.Has(s.Digest) {
		s.Shards = nil
	}
	return s, nil
}

func (h handlers) awaitServing(ctx context.Context) {
	for v := h.n.views.Get(); ctx.Err() == nil && !h.n.leader.Serving(); v = h.n.views.Get() {
		if v.Leading { // and has yet to commit an entry, or to win its shard
			wait.Sleep(ctx, wait.Retry/2+time.Since(v.Began)/10)
			continue
		}
		select {
		case <-v.Ctx.Done():
		case <-ctx.Done():
		}
	}
}

func (h handlers) shardStatus() shardcall.Status {
	n := h.n
	record, state := n.replica.Record(), n.State()
	s := shardcall.Status{
		Cluster: n.place.Cluster(), First: n.place.Place().First, Leads: n.leader.Serving(),
		Level: n.Level(), Index: n.AppliedIndex(), Busy: time.Since(n.monitor.LastBusy()) < n.cfg.ElectionTimeout,
		Slots: state.Slots(), Bytes: state.Bytes(), Sweeping: state.Sweeping(),
		NewShardNodes: record.NewShardNodes, Split: record.Split, SplitWait: n.parent.Waiting(), Indivisible: n.parent.Indivisible() != "",
	}
	s.Shards, s.Digest = n.place.Summary()
	if err := n.gate.OwnObstacle(n.views.Get()); err != nil {
		s.Obstacle = err.Error()
	}
	return s
}

// profile answers a probe, which may come from any node at any time.
func (h handlers) profile() peer.Profile {
	n, id := h.n, h.n.store.Stable.Identity()
	return peer.Profile{
		Target: n.self, Cluster: id.Cluster, Peers: n.cfg.Peers, Founders: id.Founders, Leader: n.views.Get().Leader,
		Level: id.Level, MaxLevel: uint8(fsm.MaxLevel), FoundingLevel: uint8(n.level.Agreed()), FoundingObstacle: n.founder.Obstacle(),
		Place: id.Place, NewShardNodes: n.replica.Record().NewShardNodes,
	}
}
