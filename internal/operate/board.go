package operate

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"

	"github.com/redis/go-redis/v9"

	"github.com/zraft/zraft/internal/scorefile"
)

const maxMetaBytes = 4 << 10

// fields reads a map reply. A null becomes an empty string.
func fields(reply any) map[string]string {
	pairs, _ := reply.([]any)
	named := make(map[string]string, len(pairs)/2)
	for ; len(pairs) >= 2; pairs = pairs[2:] {
		if pairs[1] != nil {
			named[fmt.Sprint(pairs[0])] = fmt.Sprint(pairs[1])
		}
	}
	return named
}

// boardFiller submits the entries in order, which keeps the order of ties. The
// key that it fills ranks by the rules of the given board, if that exists. It has no
// resets, so that none can end a period while it is being filled.
func (c *Client) boardFiller(ctx context.Context, board string, entries []scorefile.Entry) (func(key string) error, error) {
	if i := slices.IndexFunc(entries, func(e scorefile.Entry) bool { return len(e.Meta) > maxMetaBytes }); i >= 0 {
		return nil, fmt.Errorf("line %d has more than %d bytes of meta", entries[i].Line, maxMetaBytes)
	}
	info, err := c.Do(ctx, "LB.INFO", board).Result()
	if err != nil && !errors.Is(err, redis.Nil) {
		return nil, err
	}
	var rules []string
	for name, value := range fields(info) {
		if slices.Contains([]string{"order", "keep", "ranks", "cap", "lifetime"}, name) {
			rules = append(rules, name, value)
		}
	}
	return func(key string) error {
		if key != board || len(rules) == 0 {
			if err := c.send(ctx, [][]string{append([]string{"LB.CREATE", key}, rules...)}); err != nil {
				return err
			}
		}
		return c.inPieces(ctx, entries, func(piece []scorefile.Entry) (commands [][]string) {
			for _, e := range piece {
				words := []string{"LB.SUBMIT", key, e.Member, formatScore(e.Score)}
				if e.Meta != "" {
					words = append(words, "META", e.Meta)
				}
				commands = append(commands, words)
			}
			return commands
		})
	}, nil
}

// withoutBanned leaves out the entries that the board would ignore, so that they take no place under its cap.
func (c *Client) withoutBanned(ctx context.Context, board string, entries []scorefile.Entry) ([]scorefile.Entry, error) {
	names, err := c.Do(ctx, "LB.BANNED", board).StringSlice()
	if redis.HasErrorPrefix(err, "unknown command") || redis.HasErrorPrefix(err, "LB.BANNED needs level") { // so there are no bans
		return entries, nil
	} else if err != nil {
		return nil, err
	}
	slices.Sort(names)
	rows := len(entries)
	entries = slices.DeleteFunc(entries, func(e scorefile.Entry) bool {
		_, banned := slices.BinarySearch(names, e.Member)
		return banned
	})
	if len(entries) == 0 {
		return nil, errors.New("all of its members are banned from the board")
	} else if len(entries) < rows {
		note("Leaving out %s of banned members.", counted(rows-len(entries), "row"))
	}
	return entries, nil
}

func (c *Client) fetchBoard(ctx context.Context, key string, scope []string) ([]scorefile.Entry, error) {
	args := []any{"LB.TOP", key, math.MaxInt64}
	for _, word := range scope {
		args = append(args, word)
	}
	top, err := c.Do(ctx, args...).Slice()
	entries := make([]scorefile.Entry, len(top))
	for i := 0; i < len(top) && err == nil; i++ {
		entry := fields(top[i])
		entries[i] = scorefile.Entry{Member: entry["member"], Meta: entry["meta"]}
		entries[i].Score, err = strconv.ParseFloat(entry["score"], 64)
	}
	return entries, err
}
