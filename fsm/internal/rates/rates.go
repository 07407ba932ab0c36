// Package rates holds all that differs between levels in how work and memory are counted.
//
// Counts decide which commands run and where a script stops, so an entry of the log is
// counted by the rates of its own level, for ever. Code that counts asks for a rate or a
// rule by its name, and never for the level. What every level counts alike is a constant
// beside the code that it is about.
package rates

// A Rate is so many steps, or so much fuel or memory, for every so many things. The zero
// Rate is that of a level which counts nothing for them.
type Rate struct{ amount, per int }

// Of returns what n things count for.
func (r Rate) Of(n int) int {
	if r.amount == 0 {
		return 0
	}
	return n * r.amount / r.per
}

// A Table is the rates of one level.
type Table struct {
	// These give steps.
	HardNumbers      Rate // arguments that are slow to read as a number
	HardNumberBytes  Rate // of those
	WeighedArguments Rate // steps for reading the arguments of a command that is weighed, and not run
	AdminCommands    Rate
	FurtherMembers   Rate // after the first, that one argument each adds, removes or ranks
	FurtherKeys      Rate // after the first, that a command deletes or replaces
	RemovedMembers   Rate // of a range, beside the step that every level counts for each
	RandomCommands   Rate // that pick at random
	RandomPicks      Rate // that those are asked for
	ListPlaces       Rate // that LPOS may have to give
	Periods          Rate // of a board that is changed, copied or measured
	SubmissionIDs    Rate // of a board that is copied or measured
	GroupEntries     Rate // of a board, that a change may have to move or remove
	GroupBuckets     Rate // in the histogram of a group
	CappedBytes      Rate // of the members that a lower cap removes, for each map that has them
	TaskKeyBytes     Rate // of the name of a board that is created, or has tasks
	ScriptBytes      Rate // of a script's text, at each use, towards the batch's share alone
	Compiling        Rate // work of compiling a script, as package lua counts that

	// This gives fuel.
	MetatableHops Rate // through __index and __newindex

	// These give bytes.
	ScriptTokens   Rate // of a compiled script
	NewKeyBytes    Rate // of a key that a command names anew, though it only moves data
	ExtraBytes     Rate // that the size of the data leaves out
	ResetBytes     Rate // that a board takes for one more reset
	BuiltBytes     Rate // that a unit has made, and that its replies keep in memory beside the data
	PublishedBytes Rate // that the earlier scripts of a unit have published
	StackBytes     Rate // that builtins take in a coroutine
	MainStackBytes Rate // that a script's own stack would count for if it were a coroutine's

	// WholeReplies is set if numbers and statuses count towards the limit on replies, as strings do.
	WholeReplies bool
	// ManyGrowingStrings is set if any result of ".." can be added to in place, and not only the latest.
	ManyGrowingStrings bool
}

// The first level has no limits and no scripts, so it shares the second's table.
var second = Table{ScriptBytes: Rate{1, 16}}

var third = Table{
	HardNumbers:      Rate{8, 1},
	HardNumberBytes:  Rate{1, 4},
	WeighedArguments: Rate{1, 1},
	AdminCommands:    Rate{1000, 1},
	FurtherMembers:   Rate{1, 1},
	FurtherKeys:      Rate{3, 1},
	RemovedMembers:   Rate{1, 1},
	RandomCommands:   Rate{4, 1},
	RandomPicks:      Rate{1, 1},
	ListPlaces:       Rate{1, 4},
	Periods:          Rate{1, 8},
	SubmissionIDs:    Rate{1, 256},
	GroupEntries:     Rate{12, 1},
	GroupBuckets:     Rate{3, 1},
	CappedBytes:      Rate{1, 128},
	TaskKeyBytes:     Rate{1, 128},
	Compiling:        Rate{2, 1},

	MetatableHops: Rate{3, 1},

	ScriptTokens:   Rate{128, 1},
	NewKeyBytes:    Rate{1, 1},
	ExtraBytes:     Rate{1, 1},
	ResetBytes:     Rate{1, 1},
	BuiltBytes:     Rate{1, 1},
	PublishedBytes: Rate{1, 1},
	StackBytes:     Rate{1, 1},
	MainStackBytes: Rate{1, 4},

	WholeReplies:       true,
	ManyGrowingStrings: true,
}

// Of returns the table of a level, which the caller must not change.
func Of(level uint8) *Table {
	if level < 3 {
		return &second
	}
	return &third
}
