package board

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/number"
)

// The numbers of these choices are stored in snapshots. Zero is the default.
type (
	order    uint8
	keeping  uint8
	ranking  uint8
	schedule uint8
)

const (
	highestFirst order = iota
	lowestFirst
)

const (
	keepBest keeping = iota
	keepLatest
	keepSum
)

const (
	ordinalRanks ranking = iota
	competitionRanks
	denseRanks
)

const (
	never schedule = iota
	daily
	weekly
	monthly
	periodically
)

var (
	orderNames    = []string{"desc", "asc"}
	keepingNames  = []string{"best", "latest", "sum"}
	rankingNames  = []string{"ordinal", "competition", "dense"}
	scheduleNames = []string{"daily", "weekly", "monthly"} // from daily on
)

const (
	secondsPerDay = 24 * 60 * 60
	maxSeconds    = 10 * 366 * secondsPerDay // in any rule
	maxHistory    = 1000
)

// rules are what LB.CREATE fixes for good. Lengths of time are in seconds.
type rules struct {
	order    order
	keep     keeping
	ranks    ranking
	reset    schedule
	interval int64 // if it resets periodically
	shift    int64
	history  int64
	cap      int64 // zero for none
	dedup    int64
}

var defaultRules = rules{dedup: 10 * 60}

func parseRules(args [][]byte) (rules, error) {
	r, given := defaultRules, map[string]bool{}
	for ; len(args) > 0; args = args[2:] {
		option := strings.ToUpper(string(command.Excerpt(args[0])))
		if len(args) < 2 || given[option] {
			return r, command.ErrSyntax
		}
		if err := r.set(option, args[1]); err != nil {
			return r, err
		}
		given[option] = true
	}
	if r.reset == never && (given["SHIFT"] || given["HISTORY"]) {
		return r, errors.New("ERR SHIFT and HISTORY need RESET")
	}
	if r.reset != never && !given["HISTORY"] {
		r.history = 1
	}
	return r, nil
}

func (r *rules) set(option string, value []byte) (err error) {
	switch option {
	case "ORDER":
		r.order, err = choose[order](option, value, orderNames)
	case "KEEP":
		r.keep, err = choose[keeping](option, value, keepingNames)
	case "RANKS":
		r.ranks, err = choose[ranking](option, value, rankingNames)
	case "CAP":
		r.cap, err = bounded(option, value, 1, math.MaxInt64)
	case "SHIFT":
		r.shift, err = bounded(option, value, -maxSeconds, maxSeconds)
	case "HISTORY":
		r.history, err = bounded(option, value, 0, maxHistory)
	case "DEDUP":
		r.dedup, err = bounded(option, value, 1, maxSeconds)
	case "RESET":
		if named, err := choose[schedule](option, value, scheduleNames); err == nil {
			r.reset = daily + named
			return nil
		}
		r.reset = periodically
		if r.interval, err = bounded(option, value, 1, maxSeconds); err != nil {
			err = fmt.Errorf("ERR RESET must be DAILY, WEEKLY, MONTHLY or seconds between 1 and %d", maxSeconds)
		}
	default:
		err = command.ErrSyntax
	}
	return err
}

func choose[Choice ~uint8](option string, value []byte, names []string) (Choice, error) {
	i := slices.IndexFunc(names, func(name string) bool { return command.Is(value, name) })
	if i < 0 {
		return 0, fmt.Errorf("ERR %s must be one of %s", option, strings.ToUpper(strings.Join(names, ", ")))
	}
	return Choice(i), nil
}

func bounded(what string, value []byte, lo, hi int64) (int64, error) {
	switch n, ok := number.ParseInt(value); {
	case ok && lo <= n && n <= hi:
		return n, nil
	case hi == math.MaxInt64:
		return 0, fmt.Errorf("ERR %s must be an integer of at least %d", what, lo)
	}
	return 0, fmt.Errorf("ERR %s must be an integer between %d and %d", what, lo, hi)
}

// words returns the options that parseRules would make these rules of.
func (r rules) words() []string {
	words := []string{"ORDER", orderNames[r.order], "KEEP", keepingNames[r.keep], "RANKS", rankingNames[r.ranks], "DEDUP", fmt.Sprint(r.dedup)}
	if r.cap != 0 {
		words = append(words, "CAP", fmt.Sprint(r.cap))
	}
	if r.reset != never {
		words = append(words, "RESET", r.resetName(), "SHIFT", fmt.Sprint(r.shift), "HISTORY", fmt.Sprint(r.history))
	}
	return words
}

func (r rules) resetName() string {
	if r.reset == periodically {
		return fmt.Sprint(r.interval)
	}
	return scheduleNames[r.reset-daily]
}

// sortKey maps a score to what maps sort by, best first, and back again.
func (r rules) sortKey(score float64) float64 {
	if r.order == lowestFirst {
		return score
	}
	return 0 - score // which, unlike negation, leaves zero without a sign
}

// Periods are numbered from 1970, so the time alone says which is current, and
// a reset is no event that could be missed.

// span returns how long a period lasts and when period 0 begins, in
// milliseconds. It is not for months.
func (r rules) span() (length, origin int64) {
	switch r.reset {
	case daily:
		length = secondsPerDay
	case weekly:
		length, origin = 7*secondsPerDay, -3*secondsPerDay // 1970 began on a Thursday
	default:
		length = r.interval
	}
	return length * 1000, (origin + r.shift) * 1000
}

func (r rules) periodAt(now int64) int64 {
	switch r.reset {
	case never:
		return 0
	case monthly:
		year, month, _ := time.UnixMilli(now - r.shift*1000).UTC().Date()
		return int64(year-1970)*12 + int64(month-time.January)
	}
	length, origin := r.span()
	if now < origin {
		now -= length - 1 // so that the division rounds down
	}
	return (now - origin) / length
}

// start returns the first Unix millisecond of a period.
func (r rules) start(period int64) int64 {
	if r.reset == monthly {
		return time.Date(1970, time.January+time.Month(period), 1, 0, 0, 0, 0, time.UTC).UnixMilli() + r.shift*1000
	}
	length, origin := r.span()
	return origin + period*length
}
