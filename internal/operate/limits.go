package operate

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/slot"
)

// These ask what the cluster can take, before anything is sent.

// shards returns every shard, also if there is only one. A node that is starting, or has yet to become
// a shard, knows of no other either, and then that one has a Problem.
func (c *Client) shards(ctx context.Context) ([]cluster.Overview, error) {
	o, err := query[cluster.Overview](ctx, c, "STATUS")
	return shardsIn(o), err
}

func shardsIn(o cluster.Overview) []cluster.Overview {
	if len(o.Shards) > 0 {
		return o.Shards
	} else if o.Slots.Valid() && o.Slots != slot.All {
		o.Problem = cmp.Or(o.Problem, "it has yet to learn of the other shards")
	}
	o.Slots = slot.All // which the first release does not say
	return []cluster.Overview{o}
}

// checkLevel says why a shard cannot do something that needs a level. A level never falls.
func checkLevel(shard cluster.Overview, level fsm.Level, what string) error {
	which := "the cluster"
	if shard.Slots != slot.All {
		which = fmt.Sprint("the shard with the slots ", shard.Slots)
	}
	if shard.Node == "" {
		return fmt.Errorf("%s does not answer", which)
	} else if has := levelOf(shard); has < level {
		return fmt.Errorf("%s needs level %d, and %s is at level %d until its upgrade is complete (see zraft status)", what, level, which, has)
	}
	return nil
}

func levelOf(shard cluster.Overview) fsm.Level {
	level := fsm.FirstLevel
	for _, m := range shard.Members {
		if m.Status != nil {
			level = max(level, m.Status.Level)
		}
	}
	return level
}

func (c *Client) maxRequestBytes(ctx context.Context) (int, error) {
	const name = "proto-max-bulk-len"
	settings, err := c.ConfigGet(ctx, name).Result()
	if err != nil {
		return 0, err
	}
	size, err := strconv.Atoi(settings[name])
	if err != nil {
		return 0, errors.New("the node does not say how large a request may be")
	}
	return size, nil
}
