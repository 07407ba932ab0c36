package server

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math"
	"net"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/glob"
	"github.com/zraft/zraft/internal/number"
)

// thresholds are Redis's settings for its compact encodings, with their
// defaults. Tools and test suites set them, so they can be set and read back,
// but zraft has one encoding and they change nothing.
var thresholds = map[string]int64{
	"zset-max-listpack-entries": 128, "zset-max-listpack-value": 64,
	"hash-max-listpack-entries": 512, "hash-max-listpack-value": 64,
	"set-max-listpack-entries": 128, "set-max-listpack-value": 64, "set-max-intset-entries": 512,
	"list-max-listpack-size": -2, "list-compress-depth": 0, "stream-node-max-entries": 100, "stream-node-max-bytes": 4096,
}

// currentName maps the older, ziplist names of thresholds to the present ones.
func currentName(name string) string {
	if strings.HasPrefix(name, "set-") {
		return name
	}
	return strings.Replace(name, "-ziplist-", "-listpack-", 1)
}

// settings holds the thresholds that were changed on this node.
type settings struct {
	mu      sync.Mutex
	changed map[string]int64
}

// liveSettings are those that CONFIG SET really changes.
func (s *Server) liveSettings() map[string]*atomic.Int64 {
	return map[string]*atomic.Int64{"slowlog-log-slower-than": &s.slowlog.threshold, "slowlog-max-len": &s.slowlog.capacity}
}

// parameters returns what CONFIG GET can show. It must hold no secret.
func (s *Server) parameters() map[string]string {
	host, port, _ := net.SplitHostPort(s.cfg.RESP.Addr().String())
	all := map[string]string{
		"bind": host, "port": port, "timeout": "0", "databases": strconv.Itoa(command.Databases),
		"maxclients":         strconv.Itoa(s.cfg.MaxClients),
		"proto-max-bulk-len": strconv.Itoa(s.cfg.MaxRequestBytes),
		"maxmemory":          strconv.FormatInt(s.cfg.MaxMemory, 10), "maxmemory-policy": "noeviction",
		"appendonly": "yes", "appendfsync": "always", "save": "",
		"cluster-enabled": "no", "notify-keyspace-events": "",
	}
	for name, setting := range s.liveSettings() {
		all[name] = strconv.FormatInt(setting.Load(), 10)
	}
	s.settings.mu.Lock()
	defer s.settings.mu.Unlock()
	for name, value := range thresholds {
		if changed, ok := s.settings.changed[name]; ok {
			value = changed
		}
		all[name] = strconv.FormatInt(value, 10)
		if old := strings.Replace(name, "-listpack-", "-ziplist-", 1); currentName(old) == name {
			all[old] = all[name]
		}
	}
	return all
}

// configGetSteps bounds the matching of all the patterns of one CONFIG GET together.
const configGetSteps = 4 << 20

func configGet(c *session, args [][]byte) error {
	all, found, stepsLeft := c.server.parameters(), map[string]string{}, configGetSteps
	for _, arg := range args[1:] {
		pattern := glob.NewWithin(command.AppendLower(nil, arg), stepsLeft)
		for name, value := range all {
			if pattern.Match([]byte(name)) {
				found[name] = value
			}
		}
		if err := pattern.Err(); err != nil {
			return err
		}
		stepsLeft -= pattern.Used()
	}
	c.out.Map(len(found))
	for _, name := range slices.Sorted(maps.Keys(found)) {
		c.out.Strings(name, found[name])
	}
	return nil
}

func configSet(c *session, args [][]byte) error {
	if args = args[1:]; len(args)%2 != 0 {
		return command.ErrSyntax
	}
	all, changes := c.server.parameters(), map[string]int64{}
	for ; len(args) > 0; args = args[2:] {
		given := command.Excerpt(args[0])
		name := currentName(strings.ToLower(string(given)))
		current, known := all[name]
		if !known {
			return fmt.Errorf("ERR Unknown option or number of arguments for CONFIG SET - '%s'", given)
		}
		value, err := parseSetting(name, args[1])
		if errors.Is(err, errImmutable) && strings.EqualFold(current, string(args[1])) {
			continue // it is so already
		}
		if _, repeated := changes[name]; repeated {
			err = errors.New("duplicate parameter")
		}
		if err != nil {
			return fmt.Errorf("ERR CONFIG SET failed (possibly related to argument '%s') - %w", given, err)
		}
		changes[name] = value
	}
	s := &c.server.settings
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.changed == nil {
		s.changed = map[string]int64{}
	}
	for name, value := range changes {
		if setting := c.server.liveSettings()[name]; setting != nil {
			setting.Store(value)
		} else {
			s.changed[name] = value
		}
	}
	return c.ok()
}

var errImmutable = errors.New("can't set immutable config")

var memoryUnits = map[string]int64{"b": 1, "k": 1e3, "kb": 1 << 10, "m": 1e6, "mb": 1 << 20, "g": 1e9, "gb": 1 << 30}

func parseSetting(name string, arg []byte) (int64, error) {
	lowest, highest := int64(0), int64(math.MaxInt64)
	switch _, isThreshold := thresholds[name]; {
	case name == "slowlog-log-slower-than":
		lowest = -1
	case name == "list-max-listpack-size":
		lowest, highest = math.MinInt32, math.MaxInt32
	case name == "slowlog-max-len":
		highest = slowlogMaxEntries
	case !isThreshold:
		return 0, errImmutable
	}
	if strings.HasSuffix(name, "-value") || strings.HasSuffix(name, "-bytes") {
		text := strings.ToLower(string(arg))
		digits := strings.TrimRight(text, "bkmg")
		n, ok := number.ParseInt([]byte(digits))
		unit := memoryUnits[cmp.Or(text[len(digits):], "b")]
		if !ok || n < 0 || unit == 0 || n > math.MaxInt64/unit {
			return 0, errors.New("argument must be a memory value")
		}
		return n * unit, nil
	}
	n, ok := number.ParseInt(arg)
	if !ok {
		return 0, errors.New("argument couldn't be parsed into an integer")
	}
	if n < lowest || n > highest {
		return 0, fmt.Errorf("argument must be between %d and %d inclusive", lowest, highest)
	}
	return n, nil
}
