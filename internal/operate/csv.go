package operate

import (
	"context"
	"fmt"
	"io"
	"slices"
	"strconv"

	"github.com/zraft/zraft/internal/backupstore"

	"github.com/redis/go-redis/v9"

	"github.com/zraft/zraft/internal/scorefile"
)

const pieceMembers = 5000

// A Destination says where a file's members go.
type Destination struct {
	Key     string
	Board   bool // a missing key becomes a board, not a sorted set
	DryRun  bool // all is checked, and nothing written
	Replace bool // the members that the key has are dropped; of a board, those of the current period
}

// ImportCSV loads a file into a sorted set or a board.
func (c *Client) ImportCSV(ctx context.Context, path string, to Destination, o scorefile.Options) error {
	data, err := backupstore.ReadFile(path)
	if err != nil {
		return err
	}
	kind, err := c.Type(ctx, to.Key).Result()
	if err != nil {
		return err
	}
	o.Repeats = kind == "board" || kind == "none" && to.Board // whose rules say what a second score does
	entries, notes, err := scorefile.Read(data, o)
	if err != nil {
		return fmt.Errorf("%s was not imported:\n%w", path, err)
	}
	for _, text := range notes {
		note("%s", text)
	}
	if len(entries) == 0 {
		return fmt.Errorf("%s has a header but no rows, and nothing was changed", path)
	}
	var fill, swap func(key string) error
	if to.Replace {
		swap, err = c.swapper(ctx, to.Key, kind)
	}
	if err == nil && kind == "board" {
		entries, err = c.withoutBanned(ctx, to.Key, entries)
	}
	if err == nil {
		fill, err = c.filler(ctx, to, kind, entries)
	}
	switch {
	case err != nil:
		return fmt.Errorf("%s was not imported: %w", path, err)
	case to.DryRun:
		say("Would import %s into %q, beginning with %.60q at %v.", tally(entries), to.Key, entries[0].Member, entries[0].Score)
		return nil
	case to.Replace:
		err = c.build(ctx, to.Key, fill, swap)
	default:
		err = fill(to.Key)
	}
	if err == nil {
		say("Imported %s into %q.", tally(entries), to.Key)
	}
	return err
}

func tally(entries []scorefile.Entry) string {
	members := map[string]bool{}
	for _, e := range entries {
		members[e.Member] = true
	}
	if len(members) < len(entries) {
		return counted(len(entries), "score") + " of " + counted(len(members), "member")
	}
	return counted(len(members), "member")
}

// filler checks that the entries suit their destination, and returns what writes them.
func (c *Client) filler(ctx context.Context, to Destination, kind string, entries []scorefile.Entry) (func(key string) error, error) {
	switch {
	case kind == "board" || kind == "none" && to.Board:
		return c.boardFiller(ctx, to.Key, entries)
	case to.Board:
		return nil, fmt.Errorf("%q is a %s, not a board", to.Key, kind)
	case kind != "zset" && kind != "none":
		return nil, fmt.Errorf("%q is a %s, not a sorted set or a board", to.Key, kind)
	}
	if i := slices.IndexFunc(entries, func(e scorefile.Entry) bool { return e.Meta != "" }); i >= 0 {
		return nil, fmt.Errorf("line %d has meta, which a sorted set cannot hold; import into a new key with --board", entries[i].Line)
	}
	return func(key string) error {
		return c.inPieces(ctx, entries, func(piece []scorefile.Entry) [][]string {
			words := []string{"ZADD", key}
			for _, e := range piece {
				words = append(words, formatScore(e.Score), e.Member)
			}
			return [][]string{words}
		})
	}, nil
}

func formatScore(score float64) string { return strconv.FormatFloat(score, 'g', -1, 64) }

func (c *Client) inPieces(ctx context.Context, entries []scorefile.Entry, commands func([]scorefile.Entry) [][]string) error {
	bar := progress("Importing", int64(len(entries)), false)
	defer func() { _ = bar.Finish() }()
	for len(entries) > 0 {
		n := 0
		for size := 0; n < min(len(entries), pieceMembers) && size < pieceBytes; n++ {
			size += len(entries[n].Member) + len(entries[n].Meta)
		}
		if err := c.send(ctx, commands(entries[:n])); err != nil {
			return fmt.Errorf("the import stopped at or soon after line %d: %w", entries[0].Line, err)
		}
		entries, _ = entries[n:], bar.Add(n)
	}
	return nil
}

// Export writes a sorted set or a board as it is at one moment, best first. The scope is options of LB.TOP.
func (c *Client) Export(ctx context.Context, key, path string, scope []string) error {
	bar := progress("Exporting", -1, false)
	entries, err := c.fetch(ctx, key, scope)
	if _ = bar.Finish(); err != nil {
		return err
	}
	err = backupstore.WriteFile(path, func(w io.Writer) error { return scorefile.Write(w, entries) })
	if err == nil && path != backupstore.Stdio {
		say("Exported %s to %s.", counted(len(entries), "member"), path)
	}
	return err
}

func (c *Client) fetch(ctx context.Context, key string, scope []string) ([]scorefile.Entry, error) {
	switch kind, err := c.Type(ctx, key).Result(); {
	case err != nil:
		return nil, err
	case kind == "none":
		return nil, fmt.Errorf("there is no key %q", key)
	case kind == "board" || len(scope) > 0:
		return c.fetchBoard(ctx, key, scope)
	case kind != "zset":
		return nil, fmt.Errorf("%q is a %s, not a sorted set or a board", key, kind)
	}
	members, err := c.ZRangeArgsWithScores(ctx, redis.ZRangeArgs{Key: key, Start: 0, Stop: -1, Rev: true}).Result()
	entries := make([]scorefile.Entry, len(members))
	for i, z := range members {
		entries[i].Member, _ = z.Member.(string)
		entries[i].Score = z.Score
	}
	return entries, err
}
