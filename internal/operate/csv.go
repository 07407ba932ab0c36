package operate

import (
	"context"
	"fmt"
	"io"
	"strconv"

	"github.com/redis/go-redis/v9"

	"github.com/zraft/zraft/internal/scorefile"
)

const pieceMembers = 5000

// ImportCSV adds a file's members to a sorted set, or replaces the set with them.
func (c *Client) ImportCSV(ctx context.Context, path, key string, replace bool, o scorefile.Options) error {
	data, err := readFile(path)
	if err != nil {
		return err
	}
	entries, notes, err := scorefile.Read(data, o)
	if err != nil {
		return fmt.Errorf("%s was not imported:\n%w", path, err)
	}
	for _, text := range notes {
		note("%s", text)
	}
	if len(entries) == 0 {
		say("%s has a header but no members, and nothing was changed.", path)
		return nil
	}
	kind, err := c.Type(ctx, key).Result()
	switch {
	case err != nil:
		return err
	case kind != "zset" && kind != "none":
		return fmt.Errorf("%q is a %s, not a sorted set, and nothing was changed", key, kind)
	case replace:
		err = c.build(ctx, key, func(draft string) error { return c.addScores(ctx, draft, entries) })
	default:
		err = c.addScores(ctx, key, entries)
	}
	if err == nil {
		say("Imported %d members into %q.", len(entries), key)
	}
	return err
}

func (c *Client) addScores(ctx context.Context, key string, entries []scorefile.Entry) error {
	bar := progress("Importing", int64(len(entries)), false)
	defer func() { _ = bar.Finish() }()
	for len(entries) > 0 {
		words, size, n := []string{"ZADD", key}, 0, 0
		for ; n < min(len(entries), pieceMembers) && size < pieceBytes; n++ {
			words, size = append(words, strconv.FormatFloat(entries[n].Score, 'g', -1, 64), entries[n].Member), size+len(entries[n].Member)
		}
		if err := c.Do(ctx, arguments(words)...).Err(); err != nil {
			return fmt.Errorf("the import stopped at line %d, and is safe to repeat: %w", entries[0].Line, err)
		}
		entries, _ = entries[n:], bar.Add(n)
	}
	return nil
}

// build has fill make a key under another name, and then renames it, so that
// nobody sees half of it.
func (c *Client) build(ctx context.Context, key string, fill func(draft string) error) error {
	draft := "zraft:import:" + newID()
	err := fill(draft)
	if err == nil {
		err = c.Rename(ctx, draft, key).Err()
	}
	if err != nil && c.Del(ctx, draft).Err() != nil {
		note("A partial copy may remain; delete it with: DEL %s", draft)
	}
	return err
}

// Export writes a sorted set as it is at one moment, highest score first.
func (c *Client) Export(ctx context.Context, key, path string) error {
	bar := progress("Exporting", -1, false)
	entries, err := c.fetch(ctx, key)
	if _ = bar.Finish(); err != nil {
		return err
	}
	err = writeFile(path, func(w io.Writer) error { return scorefile.Write(w, entries) })
	if err == nil && path != Stdio {
		say("Exported %d members to %s.", len(entries), path)
	}
	return err
}

func (c *Client) fetch(ctx context.Context, key string) ([]scorefile.Entry, error) {
	switch kind, err := c.Type(ctx, key).Result(); {
	case err != nil:
		return nil, err
	case kind == "none":
		return nil, fmt.Errorf("there is no key %q", key)
	case kind != "zset":
		return nil, fmt.Errorf("%q is a %s, not a sorted set", key, kind)
	}
	members, err := c.ZRangeArgsWithScores(ctx, redis.ZRangeArgs{Key: key, Start: 0, Stop: -1, Rev: true}).Result()
	entries := make([]scorefile.Entry, len(members))
	for i, z := range members {
		entries[i].Member, _ = z.Member.(string)
		entries[i].Score = z.Score
	}
	return entries, err
}
