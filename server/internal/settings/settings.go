// Package settings answers CONFIG GET and CONFIG SET.
//
// Settings belong to one node, and changes last until it stops. Only the slow log's
// settings have any effect. A CONFIG SET makes all of its changes or none of them.
package settings

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/glob"
	"github.com/zraft/zraft/internal/number"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/server/internal/slowlog"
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

// Settings are those of one node. They are safe for concurrent use.
type Settings struct {
	fixed   map[string]string
	mutable map[string]*atomic.Int64 // a threshold's older name shares its value
	mu      sync.Mutex               // makes the changes of one command appear together
}

// New returns the default settings, and the given ones that cannot change. Any client
// may read them, so they must hold no secret.
func New(fixed map[string]string, slow *slowlog.Log) *Settings {
	mutable := map[string]*atomic.Int64{"slowlog-log-slower-than": &slow.ThresholdMicros, "slowlog-max-len": &slow.MaxEntries}
	for name, value := range thresholds {
		mutable[name] = new(atomic.Int64)
		if mutable[name].Store(value); !strings.HasPrefix(name, "set-") { // sets never had ziplists
			mutable[strings.Replace(name, "-listpack-", "-ziplist-", 1)] = mutable[name]
		}
	}
	return &Settings{fixed: fixed, mutable: mutable}
}

func (s *Settings) all() map[string]string {
	s.mu.Lock()
	defer s.mu.Unlock()
	all := maps.Clone(s.fixed)
	for name, value := range s.mutable {
		all[name] = strconv.FormatInt(value.Load(), 10)
	}
	return all
}

// maxMatchSteps bounds the matching of all the patterns of one CONFIG GET together.
const maxMatchSteps = 4 << 20

// Get answers CONFIG GET.
func (s *Settings) Get(w *resp.Writer, args [][]byte) error {
	all, found, stepsLeft := s.all(), map[string]string{}, maxMatchSteps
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
	w.Map(len(found))
	for _, name := range slices.Sorted(maps.Keys(found)) {
		w.Strings(name, found[name])
	}
	return nil
}

// Set answers CONFIG SET. It accepts a fixed setting with the value that it has already.
func (s *Settings) Set(w *resp.Writer, args [][]byte) error {
	if args = args[1:]; len(args)%2 != 0 {
		return command.ErrSyntax
	}
	changes := map[*atomic.Int64]int64{}
	for pair := range slices.Chunk(args, 2) {
		given := command.Excerpt(pair[0])
		name := strings.ToLower(string(given))
		fixed, isFixed := s.fixed[name]
		setting := s.mutable[name]
		var err error
		switch _, repeated := changes[setting]; {
		case isFixed && strings.EqualFold(fixed, string(pair[1])):
		case isFixed:
			err = errors.New("can't set immutable config")
		case setting == nil:
			return fmt.Errorf("ERR Unknown option or number of arguments for CONFIG SET - '%s'", given)
		case repeated:
			err = errors.New("duplicate parameter")
		default:
			changes[setting], err = parse(name, pair[1])
		}
		if err != nil {
			return fmt.Errorf("ERR CONFIG SET failed (possibly related to argument '%s') - %w", given, err)
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for setting, value := range changes {
		setting.Store(value)
	}
	w.Status("OK")
	return nil
}

func parse(name string, arg []byte) (int64, error) {
	lowest, highest := int64(0), int64(math.MaxInt64)
	switch {
	case strings.HasSuffix(name, "-value"), strings.HasSuffix(name, "-bytes"):
		return parseBytes(strings.ToLower(string(arg)))
	case name == "slowlog-log-slower-than":
		lowest = -1
	case name == "slowlog-max-len":
		highest = 10_000
	case strings.HasPrefix(name, "list-max-"):
		lowest, highest = math.MinInt32, math.MaxInt32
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

var memoryUnits = map[string]int64{"b": 1, "k": 1e3, "kb": 1 << 10, "m": 1e6, "mb": 1 << 20, "g": 1e9, "gb": 1 << 30}

func parseBytes(text string) (int64, error) {
	digits := strings.TrimRight(text, "bkmg")
	n, ok := number.ParseInt([]byte(digits))
	unit := memoryUnits[cmp.Or(text[len(digits):], "b")]
	if !ok || n < 0 || unit == 0 || n > math.MaxInt64/unit {
		return 0, errors.New("argument must be a memory value")
	}
	return n * unit, nil
}
