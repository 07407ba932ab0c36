package operate

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/redis/go-redis/v9"
)

const (
	pageMembers = 1000
	// lastPiece is the cursor after the last piece of a key, and before its first.
	lastPiece = "0"
)

// A keyType says how to copy one type of key.
type keyType struct {
	fetch  func(key, cursor string) []any     // the command that reads a piece
	take   func(*sourceKey, *redis.Cmd) error // which sets the key's piece and cursor from its reply
	add    string                             // the command that writes items
	stream bool                               // which takes one item at a time, and has a last ID
}

var keyTypes = map[string]keyType{
	"string": {fetch: func(key, _ string) []any { return []any{"GET", key} }, take: takeString, add: "SET"},
	"zset":   {fetch: scanning("ZSCAN"), take: takeScanned(1, 0), add: "ZADD"}, // which takes the score first
	"hash":   {fetch: scanning("HSCAN"), take: takeScanned(0, 1), add: "HSET"},
	"set":    {fetch: scanning("SSCAN"), take: takeScanned(0), add: "SADD"},
	"list":   {fetch: fetchElements, take: takeElements, add: "RPUSH"},
	"stream": {fetch: fetchEntries, take: takeEntries, add: "XADD", stream: true},
}

// A sourceKey is a key and a piece of its value.
type sourceKey struct {
	keyType
	name     string
	deadline int64      // Unix milliseconds, or zero
	piece    [][]string // items, such as a field and its value
	cursor   string     // where the rest begins
	lastID   string     // of a stream
}

func takeString(k *sourceKey, cmd *redis.Cmd) error {
	text, err := cmd.Text()
	k.piece = [][]string{{text}}
	return err
}

func texts(value any) []string {
	values, _ := value.([]any)
	texts := make([]string, len(values))
	for i, v := range values {
		texts[i], _ = v.(string)
	}
	return texts
}

// pair splits a reply of a text and an array.
func pair(cmd *redis.Cmd, value any) (string, []string, error) {
	both, _ := value.([]any)
	if len(both) != 2 {
		return "", nil, fmt.Errorf("the source answers %s with %d values", cmd.Name(), len(both))
	}
	first, _ := both[0].(string)
	return first, texts(both[1]), nil
}

func scanning(command string) func(key, cursor string) []any {
	return func(key, cursor string) []any { return []any{command, key, cursor, "COUNT", pageMembers} }
}

// takeScanned makes an item of each few values, in the given order.
func takeScanned(order ...int) func(*sourceKey, *redis.Cmd) error {
	return func(k *sourceKey, cmd *redis.Cmd) error {
		cursor, values, err := pair(cmd, cmd.Val())
		if err = cmp.Or(cmd.Err(), err); err == nil && len(values)%len(order) != 0 {
			err = fmt.Errorf("the source answers %s with half a pair", cmd.Name())
		}
		for k.cursor, k.piece = cursor, nil; err == nil && len(values) > 0; values = values[len(order):] {
			item := make([]string, len(order))
			for i, from := range order {
				item[i] = values[from]
			}
			k.piece = append(k.piece, item)
		}
		return err
	}
}

// A list has no cursor that survives pushes and pops, so it is read in one piece.
func fetchElements(key, _ string) []any { return []any{"LRANGE", key, 0, -1} }

func takeElements(k *sourceKey, cmd *redis.Cmd) error {
	k.piece = slices.Collect(slices.Chunk(texts(cmd.Val()), 1))
	return cmd.Err()
}

func fetchEntries(key, cursor string) []any {
	return []any{"XRANGE", key, cursor, "+", "COUNT", pageMembers}
}

func takeEntries(k *sourceKey, cmd *redis.Cmd) error {
	entries, err := cmd.Slice()
	k.piece, k.cursor = nil, lastPiece
	for _, entry := range entries {
		id, fields, err := pair(cmd, entry)
		if err != nil {
			return err
		}
		if k.piece = append(k.piece, append([]string{id}, fields...)); len(entries) == pageMembers {
			k.cursor = "(" + id
		}
	}
	return err
}

// readStream finds a stream's last ID, which may be past that of its last entry. It
// comes after the last piece.
func (m *migration) readStream(ctx context.Context, k *sourceKey) error {
	info, err := m.source.Do(ctx, "XINFO", "STREAM", k.name).Slice()
	for i := 0; i+1 < len(info); i += 2 {
		switch info[i] {
		case "last-generated-id":
			k.lastID, _ = info[i+1].(string)
		case "groups":
			if info[i+1] != int64(0) {
				note("The stream %.80q has consumer groups, which zraft lacks. Only its entries are copied.", k.name)
			}
		}
	}
	if redis.HasErrorPrefix(err, "no such key") || redis.HasErrorPrefix(err, "unknown command") {
		return nil // it has gone, or the source is zraft
	}
	return err
}

// read fetches each key's deadline and first piece, and drops keys that have gone.
func (m *migration) read(ctx context.Context, page []sourceKey) (live []sourceKey, err error) {
	pipe := m.source.Pipeline()
	lives, deadlines, pieces := make([]*redis.Cmd, len(page)), make([]*redis.Cmd, len(page)), make([]*redis.Cmd, len(page))
	for i, k := range page {
		pieces[i] = pipe.Do(ctx, k.fetch(k.name, k.cursor)...)
		deadlines[i], lives[i] = pipe.Do(ctx, "PEXPIRETIME", k.name), pipe.Do(ctx, "PTTL", k.name)
	}
	_ = run(ctx, pipe) // each command is looked at below
	for i, k := range page {
		left, err := lives[i].Int64()
		if err != nil {
			return nil, err
		}
		if k.deadline, err = deadlines[i].Int64(); err != nil { // before Redis 7
			k.deadline = time.Now().UnixMilli() + left
		}
		if left < 0 {
			k.deadline = 0
		}
		switch err := k.take(&k, pieces[i]); {
		case left == -2, errors.Is(err, redis.Nil):
		case redis.HasErrorPrefix(err, "WRONGTYPE"):
			m.skip(k.name, "it changed its type during the import")
		case err != nil:
			return nil, err
		default:
			live = append(live, k)
		}
	}
	return live, nil
}
