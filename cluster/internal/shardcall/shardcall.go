// Package shardcall makes calls from one shard to another.
//
// Each call begins with the first slot of the shard that it is meant for, and a node of any other
// shard refuses it. The handshake has already checked the generation, if the caller named one.
// An exchange of status carries both sides' lists of shards, which is how the shard map spreads. Those
// who ask again and again send only a digest of theirs, unless the other side lacks it (conversation.go).
package shardcall

import (
	"cmp"
	"context"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"io"
	"time"

	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/shardmap"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/slot"
	"github.com/zraft/zraft/internal/wire"
)

// AnyShard stands for the first slot in a call that any node may answer.
const AnyShard = slot.Count

// Address returns the body of a call to the shard that begins at a slot.
func Address(first int, body []byte) []byte {
	return wire.Append(binary.BigEndian.AppendUint16(nil, uint16(first)), body)
}

// Receive undoes Address, if the call is meant for a node in this place.
func Receive(p shardmap.Place, body []byte) ([]byte, error) {
	if len(body) < 2 {
		return nil, wire.ErrMalformed
	}
	if meant := int(binary.BigEndian.Uint16(body)); meant != AnyShard && (meant != p.First || p.AwaitingSplit) {
		return nil, fmt.Errorf("%w: the node is not of the shard at slot %d", peer.ErrRefused, meant)
	}
	return body[2:], nil
}

// Network is the part of a peer.Network that reaches other shards.
type Network interface {
	peer.Client
	CallWithin(ctx context.Context, to peer.Target, within time.Duration, method peer.Method, body []byte) ([]byte, error)
	CallShared(ctx context.Context, to peer.Target, method peer.Method, body []byte) ([]byte, error)
	Link(context.Context, peer.Target) (*peer.Link, error)
	Download(ctx context.Context, from peer.Target, request []byte) (io.ReadCloser, error)
	HandshakeTimeout() time.Duration
}

// Map is what this node knows of the shards.
type Map interface {
	Known() shardmap.Shards
	Summary() (shardmap.Shards, shardmap.Digest)
	Leads() int
	Learn(heard shardmap.Shards, leaderOf int)
}

// A Client makes one node's calls.
type Client struct {
	Net                             Network
	Map                             Map
	ElectionTimeout, RequestTimeout time.Duration
}

// JSON makes a call whose request and response are JSON.
func JSON[Response, Request any](ctx context.Context, c *Client, to peer.Target, first int, method peer.Method, req Request) (*Response, error) {
	body, err := json.Marshal(req)
	if err == nil {
		body, err = c.Net.Call(ctx, to, method, Address(first, body))
	}
	if err != nil {
		return nil, err
	}
	resp := new(Response)
	return resp, json.Unmarshal(body, resp)
}

// ForCommit bounds a call for which the other shard commits an entry. It allows for the given number
// of handshakes, one after another: the caller's own, and those of any probes that the other shard makes.
func (c *Client) ForCommit(ctx context.Context, handshakes int) (context.Context, context.CancelFunc) {
	return context.WithTimeout(ctx, time.Duration(handshakes)*c.Net.HandshakeTimeout()+c.RequestTimeout)
}

// A StatusRequest asks for a Status, and tells what the asker knows.
type StatusRequest struct {
	Shards shardmap.Shards `json:"shards"`
	Leads  int             `json:"leads"` // the asker's shard, or shardmap.NoShard
	// Hold is how long a leader may wait for a shard that the asker does not know.
	Hold time.Duration `json:"hold"`

	// Releases before level 3 ignore these.
	Digest      shardmap.Digest `json:"digest,omitempty"`      // of the asker's list, which Shards may leave out
	Seen        shardmap.Digest `json:"seen,omitempty"`        // of the answerer's, when the asker last got it
	AwaitLeader bool            `json:"awaitLeader,omitempty"` // Hold is how long the node may wait to lead
}

// Has reports whether the asker has the list with this digest.
func (r *StatusRequest) Has(digest shardmap.Digest) bool {
	return digest == r.Digest || digest == r.Seen
}

// Status is what a node says of its shard.
type Status struct {
	Cluster string          `json:"cluster"`
	First   int             `json:"first"`
	Shards  shardmap.Shards `json:"shards"`           // nil if the asker has them
	Digest  shardmap.Digest `json:"digest,omitempty"` // of those
	Leads   bool            `json:"leads"`            // and so the rest is current

	Level    fsm.Level  `json:"level"`
	Index    uint64     `json:"index"` // applied
	Busy     bool       `json:"busy"`  // with a slow entry
	Slots    slot.Range `json:"slots"`
	Bytes    int        `json:"bytes"`
	Sweeping bool       `json:"sweeping"` // it is freeing the keys that it gave away, so Bytes is too high

	// These two are as in the shard's record.
	NewShardNodes []string        `json:"heirs,omitempty"`
	Split         *shardmap.Split `json:"bequest,omitempty"`

	SplitWait string `json:"splitWait,omitempty"` // why the new shard has not got its slots yet
	// Indivisible is set while the rules of placement leave a new shard nothing worth taking.
	Indivisible bool   `json:"indivisible,omitempty"`
	Obstacle    string `json:"objection,omitempty"` // why the node does not serve, though it was elected
}

// LeaderOf returns the first slot of the shard that the node leads, or shardmap.NoShard.
func (s *Status) LeaderOf() int {
	if !s.Leads {
		return shardmap.NoShard
	}
	return s.First
}

// Status asks a node of the shard that begins at a slot, and learns from its answer.
func (c *Client) Status(ctx context.Context, to peer.Target, first int, hold time.Duration) (*Status, error) {
	return c.StatusWith(ctx, to, first, StatusRequest{Shards: c.Map.Known(), Leads: c.Map.Leads(), Hold: hold})
}

// StatusWith is Status, for a caller that tells something other than what its map knows.
func (c *Client) StatusWith(ctx context.Context, to peer.Target, first int, r StatusRequest) (*Status, error) {
	body, err := json.Marshal(r)
	if err == nil {
		body, err = c.Net.CallWithin(ctx, to, r.Hold+c.ElectionTimeout*3/2, peer.ShardStatus, Address(first, body))
	}
	s := new(Status)
	if err = cmp.Or(err, json.Unmarshal(body, s)); err != nil {
		return nil, err
	}
	c.Map.Learn(s.Shards, s.LeaderOf())
	return s, nil
}
