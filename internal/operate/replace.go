package operate

import (
	"context"
	"errors"
	"fmt"
	"strconv"

	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/placement"
	"github.com/zraft/zraft/internal/slot"
)

// build has fill make a key under another name, and then has swap put it in place, so that
// nobody sees half of it.
func (c *Client) build(ctx context.Context, key string, fill, swap func(draft string) error) error {
	_, rules, err := c.placement(ctx)
	if err != nil {
		return err
	}
	draft := draftName(rules.Of(c.pool.Options().DB), key)
	if err = fill(draft); err == nil {
		err = swap(draft)
	}
	if err != nil && c.Del(ctx, draft).Err() != nil {
		note("A partial copy may remain; delete it with: DEL %s", draft)
	}
	return err
}

// draftName returns a new name that has the slot of a key, under the rule of its database or with none.
func draftName(rule *placement.Rule, key string) string {
	name, home := "zraft:import:"+newID(), slot.Of([]byte(key))
	if rule != nil && !rule.Excepts([]byte(key)) && rule.Excepts([]byte(name+slot.Tag(home))) {
		name = "\xff" + name // which is no text, and so begins no excepted prefix
	}
	if rule == nil || !rule.Excepts([]byte(key)) {
		return name + slot.Tag(home)
	}
	// The name needs the key's prefix, which may hold the start of a hash tag.
	name = key + ":" + name
	if tagged := name + slot.Tag(home); slot.Of([]byte(tagged)) == home {
		return tagged
	}
	for n := 0; ; n++ {
		if numbered := name + strconv.Itoa(n); slot.Of([]byte(numbered)) == home {
			return numbered
		}
	}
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
	shards, rules, err := c.placement(ctx)
	for _, s := range shards {
		if err == nil && s.Slots.Has(rules.Slot(c.pool.Options().DB, []byte(key))) {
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
