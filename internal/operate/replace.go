package operate

import (
	"context"
	"errors"
	"fmt"

	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/slot"
)

// build has fill make a key under another name, and then has swap put it in place, so that
// nobody sees half of it.
func (c *Client) build(ctx context.Context, key string, fill, swap func(draft string) error) error {
	draft := "zraft:import:" + newID() + slot.Tag(slot.Of([]byte(key)))
	err := fill(draft)
	if err == nil {
		err = swap(draft)
	}
	if err != nil && c.Del(ctx, draft).Err() != nil {
		note("A partial copy may remain; delete it with: DEL %s", draft)
	}
	return err
}

// swapper returns what gives a key of some type the members of a draft, and changes nothing else about it.
func (c *Client) swapper(ctx context.Context, key, kind string) (func(draft string) error, error) {
	switch kind {
	case "none":
		return func(draft string) error {
			renamed, err := c.RenameNX(ctx, draft, key).Result()
			if err == nil && !renamed {
				err = fmt.Errorf("a client has created %q meanwhile, and nothing was changed; run the import again", key)
			}
			return err
		}, nil
	case "board":
		return func(draft string) error { return plain(c.Do(ctx, "LB.REPLACE", key, draft).Err()) }, c.checkBoardLevel(ctx, key)
	}
	return func(draft string) error { return c.replaceSortedSet(ctx, key, draft) }, nil
}

func (c *Client) checkBoardLevel(ctx context.Context, key string) error {
	shards, err := c.shards(ctx)
	for _, s := range shards {
		if err == nil && s.Slots.Has(slot.Of([]byte(key))) {
			err = checkLevel(s, fsm.Level(command.Additions["lb.replace"].Level), "--replace on a board")
		}
	}
	return err
}

// replaceSortedSet keeps the key's time to live.
func (c *Client) replaceSortedSet(ctx context.Context, key, draft string) error {
	pipe := c.Pipeline()
	kind, deadline := pipe.Type(ctx, key), pipe.Do(ctx, "PEXPIRETIME", key)
	if err := run(ctx, pipe); err != nil {
		return err
	} else if kind.Val() != "zset" && kind.Val() != "none" {
		return errors.New("a client has made the key a " + kind.Val() + " meanwhile, and nothing was changed")
	}
	swap := c.TxPipeline()
	swap.Rename(ctx, draft, key)
	if at, _ := deadline.Int64(); at > 0 {
		swap.Do(ctx, "PEXPIREAT", key, at)
	}
	return run(ctx, swap)
}
