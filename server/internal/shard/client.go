package shard

import (
	"context"
	"slices"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/placement"
	"github.com/zraft/zraft/internal/resp"
)

// A Client runs the requests of one connection, on one goroutine. Once a request has
// failed, later ones for the same shard fail at once, until Reset. Otherwise each part of
// a pipeline would wait out a timeout of its own.
type Client struct {
	router Router
	failed bool // every request fails, as when the only shard is down
	down   downShards
}

// downShards are the slots of shards that have failed. A nil pointer remembers none.
type downShards []fsm.Slots

func (d *downShards) has(slot int) bool {
	return d != nil && slices.ContainsFunc(*d, func(s fsm.Slots) bool { return s.Has(slot) })
}

func (d *downShards) add(m *cluster.Map, slot int) {
	if d != nil && !d.has(slot) {
		*d = append(*d, m.Shards[m.Owner(slot)].Slots)
	}
}

// NewClient returns a Client that has seen no failure.
func (r Router) NewClient() *Client { return &Client{router: r} }

// Do runs a request, like the methods of a cluster.Group. But with several shards, one that
// fails costs only its own commands, each of which has the error as its reply.
func (c *Client) Do(request cluster.Request, mode Mode) (replies []resp.Reply, err error) {
	r := c.router
	switch m := r.node.Map(); {
	case c.failed && mode != ReadStale:
		return nil, cluster.ErrUnavailable
	case len(m.Shards) > 1:
		return r.run(request, mode, &c.down), nil
	default:
		if replies, err = r.send(r.node, request, mode); moved(replies) {
			replies, err = r.resend(m, request, mode, &c.down)
		} else if err == nil && mode != ReadStale && r.node.State().HasNeeds() && r.node.Level() >= placement.Level {
			r.MeetNeeds()
		}
	}
	c.failed = c.failed || err != nil
	return replies, err
}

// Sync waits until this node's replica has every write that was acknowledged before the call.
func (c *Client) Sync() error {
	if c.failed {
		return cluster.ErrUnavailable
	}
	_, err := c.router.node.Sync(context.Background())
	c.failed = err != nil
	return err
}

// Fail records that the cluster has failed this connection outside Do.
func (c *Client) Fail() { c.failed = true }

// FailShard is like Fail, for the one shard that has a slot.
func (c *Client) FailShard(slot int) { c.down.add(c.router.node.Map(), slot) }

// Failed reports whether a request for a slot would fail at once.
func (c *Client) Failed(slot int) bool { return c.failed || c.down.has(slot) }

// Reset forgets all failures.
func (c *Client) Reset() { c.failed, c.down = false, nil }
