package operate

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/zraft/zraft/internal/command"
)

const (
	pageKeys     = 200
	keysNamed    = 5 // of those skipped for one reason
	reasonExists = "a key of that name exists here (--replace overwrites it)"
)

var keyspaceLine = regexp.MustCompile(`(?m)^db(\d+):keys=(\d+)`)

// A migration copies keys from a live Redis.
type migration struct {
	source, target *Client
	replace        bool
	maxBytes       int // of one request to the target
	db             int

	copied  int
	skipped map[string][]string // the first few keys, by reason
	counts  map[string]int
}

// ImportRedis copies each database of a Redis into the one of the same number,
// or only the database that the URL names.
func (c *Client) ImportRedis(ctx context.Context, source string, replace bool) error {
	address, err := url.Parse(source)
	options, optionsErr := redis.ParseURL(source)
	if err != nil || optionsErr != nil { // their texts could show the password
		return errors.New("the source must be a URL such as redis://[:PASSWORD@]HOST:PORT[/DATABASE]")
	}
	m := &migration{target: c, replace: replace, skipped: map[string][]string{}, counts: map[string]int{}}
	if m.source, err = dial(ctx, options); err != nil {
		return fmt.Errorf("cannot read from %s: %w", address.Redacted(), err)
	}
	defer m.source.Close()
	info, err := m.source.Info(ctx).Result()
	if err != nil {
		return fmt.Errorf("cannot read from %s: %w", address.Redacted(), err)
	}
	if strings.Contains(info, "cluster_enabled:1") {
		note("The source is one shard of a Redis Cluster. Import each master in turn.")
	}
	if m.maxBytes, err = c.maxRequestBytes(ctx); err != nil {
		return err
	}

	defer m.report()
	for _, line := range keyspaceLine.FindAllStringSubmatch(info, -1) {
		m.db, _ = strconv.Atoi(line[1])
		keys, _ := strconv.Atoi(line[2])
		switch {
		case len(address.Path) > 1 && m.db != options.DB:
		case m.db >= command.Databases:
			m.counts[fmt.Sprintf("database %d is beyond the %d that zraft has", m.db, command.Databases)] = keys
		default:
			if err := m.copyDatabase(ctx, keys); err != nil {
				return fmt.Errorf("the import stopped in database %d, and is safe to repeat: %w", m.db, err)
			}
		}
	}
	return nil
}

func (m *migration) skip(key, reason string) {
	if m.counts[reason]++; len(m.skipped[reason]) < keysNamed {
		m.skipped[reason] = append(m.skipped[reason], fmt.Sprintf("db%d %.80q", m.db, key))
	}
}

func (m *migration) report() {
	say("Copied %s.", counted(m.copied, "key"))
	for _, reason := range slices.Sorted(maps.Keys(m.counts)) {
		say("Skipped %d: %s.", m.counts[reason], reason)
		for _, key := range m.skipped[reason] {
			say("  %s", key)
		}
	}
}

func (m *migration) copyDatabase(ctx context.Context, keys int) error {
	if err := errors.Join(m.source.Select(ctx, m.db).Err(), m.target.Select(ctx, m.db).Err()); err != nil {
		return err
	}
	bar := progress(fmt.Sprint("Database ", m.db), int64(keys), false)
	defer func() { _ = bar.Finish() }()
	for cursor, more := uint64(0), true; more; more = cursor != 0 {
		names, next, err := m.source.Scan(ctx, cursor, "", pageKeys).Result()
		if err != nil {
			return err
		}
		page, err := m.choose(ctx, names)
		if err == nil {
			page, err = m.read(ctx, page)
		}
		if err == nil {
			err = m.write(ctx, page)
		}
		if err != nil {
			return err
		}
		cursor, _ = next, bar.Add(len(names))
	}
	return nil
}

// choose returns the keys that can and should be copied.
func (m *migration) choose(ctx context.Context, names []string) (page []sourceKey, err error) {
	theirs, ours := m.source.Pipeline(), m.target.Pipeline()
	kinds, taken := make([]*redis.StatusCmd, len(names)), make([]*redis.StatusCmd, len(names))
	for i, name := range names {
		kinds[i], taken[i] = theirs.Type(ctx, name), ours.Type(ctx, name)
	}
	if err := errors.Join(run(ctx, theirs), run(ctx, ours)); err != nil {
		return nil, err
	}
	for i, name := range names {
		kind := kinds[i].Val()
		switch t, known := keyTypes[kind]; {
		case kind == "none": // it has just gone
		case kind == "board":
			m.skip(name, "a board moves by backup and restore, or by CSV")
		case !known:
			m.skip(name, fmt.Sprintf("zraft has no type %q", kind))
		case taken[i].Val() == "board":
			m.skip(name, "a board of that name exists here, and would lose its rules, history and bans (delete it first)")
		case taken[i].Val() != "none" && !m.replace:
			m.skip(name, reasonExists)
		default:
			page = append(page, sourceKey{keyType: t, name: name, cursor: lastPiece})
		}
	}
	return page, nil
}

// run returns the first error of a pipeline, or of any transaction in it.
func run(ctx context.Context, pipe redis.Pipeliner) error {
	commands, _ := pipe.Exec(ctx) // whose error may be only a null reply
	return errorOf(commands...)
}

// errorOf returns the first error of commands that have run, or within the reply to an EXEC.
func errorOf(commands ...redis.Cmder) error {
	for _, cmd := range commands {
		if err := cmd.Err(); err != nil && !errors.Is(err, redis.Nil) {
			return err
		} else if exec, ok := cmd.(*redis.Cmd); ok && cmd.Name() == "exec" {
			replies, _ := exec.Slice()
			for _, reply := range replies {
				if err, failed := reply.(error); failed {
					return err
				}
			}
		}
	}
	return nil
}
