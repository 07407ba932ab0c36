package shardcall

import (
	"context"
	"time"

	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/shardmap"
)

// A Conversation asks one node for its status again and again. Each side's list of shards travels only
// when it has changed, and the other's differs. One goroutine uses it.
type Conversation struct {
	client *Client
	to     peer.Target
	first  int

	begun bool            // the last call was answered
	seen  shardmap.Digest // of the other node's list; zero if each call must carry both
	told  offer           // what it has been sent since its list last changed
}

type offer struct {
	digest shardmap.Digest
	leads  int
}

// Converse begins a conversation with a node of the shard that begins at a slot.
func (c *Client) Converse(to peer.Target, first int) *Conversation {
	return &Conversation{client: c, to: to, first: first}
}

// Status asks, and learns from the answer. A leader may hold that back for so long. With awaitLeader,
// a node that does not lead may do so instead. The first call is never held.
func (c *Conversation) Status(ctx context.Context, hold time.Duration, awaitLeader bool) (*Status, error) {
	known, digest := c.client.Map.Summary()
	mine := offer{digest, c.client.Map.Leads()}
	r := StatusRequest{Leads: mine.leads, Digest: digest, Seen: c.seen}
	if c.begun {
		r.Hold, r.AwaitLeader = hold, awaitLeader
	}
	if c.begun && (c.seen == 0 || digest != c.seen && mine != c.told) {
		r.Shards, c.told = known, mine
	}
	s, err := c.client.StatusWith(ctx, c.to, c.first, r)
	switch c.begun = err == nil; {
	case err != nil, known.Conflict(s.Shards) != nil: // a dispute stands only while it is heard of
		c.seen, c.told = 0, offer{}
	case s.Digest != c.seen:
		c.seen, c.told = s.Digest, offer{}
	}
	return s, err
}
