package cluster

import (
	"cmp"
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/shardmap"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/slot"
	"github.com/zraft/zraft/internal/wire"
)

// A visit is a call from a node of another shard.

// anyShard stands for the first slot in a visit that any node may answer.
const anyShard = slot.Count

func (n *Node) visit(ctx context.Context, to peer.Target, first int, method peer.Method, body []byte) ([]byte, error) {
	return n.network.Call(ctx, to, method, wire.Append(addressTo(first), body))
}

func addressTo(first int) []byte { return binary.BigEndian.AppendUint16(nil, uint16(first)) }

func visitJSON[Response, Request any](ctx context.Context, n *Node, to peer.Target, first int, method peer.Method, req Request) (*Response, error) {
	body, err := json.Marshal(req)
	if err == nil {
		body, err = n.visit(ctx, to, first, method, body)
	}
	if err != nil {
		return nil, err
	}
	resp := new(Response)
	return resp, json.Unmarshal(body, resp)
}

// receive returns the rest of a visit that is meant for this node's shard.
func (n *Node) receive(body []byte) ([]byte, error) {
	if len(body) < 2 {
		return nil, wire.ErrMalformed
	}
	if p, meant := n.place(), int(binary.BigEndian.Uint16(body)); meant != anyShard && (meant != p.First || p.Splitting) {
		return nil, fmt.Errorf("%w: the node is not of the shard at slot %d", peer.ErrRefused, meant)
	}
	return body[2:], nil
}

// handleVisit is the peer.Handler for other shards.
func (n *Node) handleVisit(ctx context.Context, _ raft.ServerID, method peer.Method, body []byte) ([]byte, error) {
	body, err := n.receive(body)
	if err != nil {
		return nil, err
	}
	switch method {
	case peer.ShardStatus:
		return peer.ServeJSON(ctx, body, n.serveInquiry)
	case peer.Apply:
		return n.handleApply(body)
	case peer.Query:
		return n.handleQuery(body)
	case peer.Events:
		return n.handleNews(ctx, body)
	case peer.RequestSplit:
		return peer.ServeJSON(ctx, body, n.serveFollow)
	case peer.ClaimGeneration:
		return peer.ServeJSON(ctx, body, n.serveSuccession)
	case peer.Resplit:
		return peer.ServeJSON(ctx, body, n.serveResplit)
	case peer.Overview:
		return json.Marshal(n.shardOverview(ctx))
	case peer.Verify:
		return peer.ServeJSON(ctx, body, func(ctx context.Context, _ *struct{}) (Verification, error) { return n.verifyShard(ctx) })
	}
	return nil, fmt.Errorf("%w: this release has no method %d for other shards", peer.ErrRefused, method)
}

// handleDownload is the peer.DownloadHandler. It sends the shard's slots, and its backup.
func (n *Node) handleDownload(ctx context.Context, body []byte, w io.Writer) error {
	if _, err := n.receive(body); err != nil {
		return err
	}
	slots, backup, err := n.Backup(ctx)
	if err != nil {
		return err
	}
	if _, err = w.Write(encodeNumbers(uint64(slots.End))); err == nil {
		_, err = io.Copy(w, backup)
	}
	return errors.Join(err, backup.Close())
}

// An inquiry asks for an account, and tells what the asker knows.
type inquiry struct {
	Shards shardmap.Shards `json:"shards"`
	Leads  int             `json:"leads"` // the asker's shard, or shardmap.NoShard
	// Hold is how long a leader may wait for a shard that the asker does not know.
	Hold time.Duration `json:"hold"`
}

// An account is a node's word on its shard.
type account struct {
	Cluster string          `json:"cluster"`
	First   int             `json:"first"`
	Shards  shardmap.Shards `json:"shards"`
	Leads   bool            `json:"leads"` // and so the rest is current

	Level         fsm.Level       `json:"level"`
	Index         uint64          `json:"index"` // applied
	Busy          bool            `json:"busy"`  // with a slow entry
	Slots         slot.Range      `json:"slots"`
	Bytes         int             `json:"bytes"`
	Sweeping      bool            `json:"sweeping"` // so Bytes is too high
	NewShardNodes []string        `json:"heirs,omitempty"`
	Split         *shardmap.Split `json:"bequest,omitempty"`

	SplitWait string `json:"splitWait,omitempty"` // why the heirs have not got their slots yet
	Objection string `json:"objection,omitempty"` // why it does not serve, though it was elected
}

// speaker returns the first slot of the shard that the node leads, or shardmap.NoShard.
func (a *account) speaker() int {
	if !a.Leads {
		return shardmap.NoShard
	}
	return a.First
}

func (n *Node) account() account {
	record, state := n.machine.record.Load(), n.State()
	a := account{
		Cluster: n.cluster(), First: n.place().First, Leads: n.leads() != shardmap.NoShard, Shards: n.knownShards(),
		Level: n.Level(), Index: n.AppliedIndex(), Busy: time.Since(n.lastExcuse()) < n.cfg.ElectionTimeout,
		Slots: state.Slots(), Bytes: state.Bytes(), Sweeping: state.Sweeping(), NewShardNodes: record.NewShardNodes, Split: record.Split,
	}
	if reason := n.splitWait.Load(); reason != nil {
		a.SplitWait = *reason
	}
	if err := n.leader().objection.Load(); err != nil {
		a.Objection = (*err).Error()
	}
	return a
}

// leads returns the first slot of the shard for which this node can serve as leader, or shardmap.NoShard.
func (n *Node) leads() int {
	if _, err := n.reign(); err != nil {
		return shardmap.NoShard
	}
	return n.place().First
}

func (n *Node) inquire(ctx context.Context, to peer.Target, first int, hold time.Duration) (*account, error) {
	return n.inquireWith(ctx, to, first, inquiry{n.knownShards(), n.leads(), hold})
}

func (n *Node) inquireWith(ctx context.Context, to peer.Target, first int, q inquiry) (*account, error) {
	body, err := json.Marshal(q)
	if err == nil {
		body, err = n.network.CallWithin(ctx, to, q.Hold+n.cfg.ElectionTimeout*3/2, peer.ShardStatus, wire.Append(addressTo(first), body))
	}
	a := new(account)
	if err = cmp.Or(err, json.Unmarshal(body, a)); err != nil {
		return nil, err
	}
	n.learn(a.Shards, a.speaker())
	return a, nil
}

func (n *Node) serveInquiry(_ context.Context, q *inquiry) (account, error) {
	n.learn(q.Shards, q.Leads)
	if v, m := n.leader(), n.Map(); q.Hold > 0 && v.reign.Load() != nil && len(m.Shards) <= len(q.Shards) {
		select {
		case <-m.outdated:
		case <-v.ctx.Done():
		case <-time.After(min(q.Hold, time.Minute)):
		}
	}
	return n.account(), nil
}
