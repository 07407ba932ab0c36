package board

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"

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

// rules are what LB.CREATE sets. Lengths of time are in seconds.
type rules struct {
	order
	keep  keeping
	ranks ranking
	timetable
	history  int64 // or noHistory
	lifetime int64 // zero for none
	cap      int64 // zero for none
	dedup    int64
}

var defaultRules = rules{dedup: 10 * 60, history: noHistory}

// noHistory is that of a board which was given neither RESET nor HISTORY.
const noHistory = -1

// depth returns how many ended periods are kept.
func (r *rules) depth() int64 {
	if r.history == noHistory {
		return 1
	}
	return r.history
}

func parseRules(args [][]byte) (rules, error) { return defaultRules.with(args, (*rules).set) }

// altered returns the rules as LB.ALTER would leave them.
func (r rules) altered(args [][]byte) (rules, error) { return r.with(args, (*rules).change) }

func (r rules) with(args [][]byte, apply func(r *rules, option string, value []byte) error) (rules, error) {
	given := map[string]bool{}
	for ; len(args) > 0; args = args[2:] {
		option := strings.ToUpper(string(command.Excerpt(args[0])))
		if len(args) < 2 || given[option] {
			return r, command.ErrSyntax
		}
		if err := apply(&r, option, args[1]); err != nil {
			return r, err
		}
		given[option] = true
	}
	if r.reset == never && given["SHIFT"] {
		return r, errors.New("ERR SHIFT needs RESET")
	} else if r.reset != never {
		r.history = r.depth()
	}
	return r, nil
}

func (r *rules) change(option string, value []byte) error {
	switch {
	case option == "ORDER" || option == "KEEP" || option == "LIFETIME":
		return fmt.Errorf("ERR %s cannot be changed", option)
	case option == "CAP" && command.Is(value, "none"):
		r.cap = 0
	case option == "RESET" && command.Is(value, "never"):
		r.timetable = timetable{}
	default:
		return r.set(option, value)
	}
	return nil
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
	case "LIFETIME":
		r.lifetime, err = bounded(option, value, 1, maxSeconds)
	case "RESET":
		if named, err := choose[schedule](option, value, scheduleNames); err == nil {
			r.reset, r.interval = daily+named, 0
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
		words = append(words, "RESET", r.resetName(), "SHIFT", fmt.Sprint(r.shift))
	}
	if r.history != noHistory {
		words = append(words, "HISTORY", fmt.Sprint(r.history))
	}
	if r.lifetime != 0 {
		words = append(words, "LIFETIME", fmt.Sprint(r.lifetime))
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
func (o order) sortKey(score float64) float64 {
	if o == lowestFirst {
		return score
	}
	return 0 - score // which, unlike negation, leaves zero without a sign
}
