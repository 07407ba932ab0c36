package fsm

import (
	"errors"
	"fmt"
	"math"

	"github.com/dustin/go-humanize"

	"github.com/zraft/zraft/fsm/internal/handler"
	"github.com/zraft/zraft/fsm/internal/keyspace"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/placement"
	"github.com/zraft/zraft/internal/restore"
)

// A backup is restored through the log, like any other write: it is uploaded in
// pieces, and one more command then swaps it in or changes nothing. Several shards
// take two steps for that (agreement.go).
var backupCommands = []tableEntry{
	{handler.Command{Spec: command.Spec{Name: "zraft", Arity: -2,
		Summary: "Operates the cluster."}}, nil},
	{handler.Command{Spec: command.Spec{Name: "zraft|upload", Arity: 5, Flags: command.Write | command.Admin | command.NoMulti,
		Syntax:  "id offset bytes",
		Summary: "Sends one piece of a backup, for ZRAFT RESTORE to use. The offset 0 begins a new upload."}}, uploadPiece},
	{handler.Command{Spec: command.Spec{Name: "zraft|restore", Arity: -3, Flags: command.Write | command.Admin | command.NoMulti,
		Syntax: "id [FORCE] [MERGE] [RULES rules]",
		Summary: "Replaces all data with an uploaded backup, on every shard or on none. Existing keys are replaced only with FORCE. " +
			"MERGE also leaves the keys that the backup lacks, and replies with the numbers of keys that were restored, had expired, and were kept as they were. " +
			"RULES, in the form that ZRAFT RULES gives, replace the backup's rules of placement."}}, restoreUpload},
}

// BackupTooLarge returns the reply to a restore that does not fit.
func BackupTooLarge(size string, limit int64) error {
	return fmt.Errorf("OOM the backup holds %s of data, and --max-memory is %s; nothing was changed", size, humanize.IBytes(uint64(limit)))
}

var errHoldsData = errors.New("BUSYKEY the cluster holds data, which a restore would replace")

// restoreUpload can be repeated, as a large backup outlasts the request timeout.
func restoreUpload(c *call) error {
	u := &c.state.upload
	terms, err := restore.ParseTerms(c.Args[2:])
	switch {
	case err != nil:
		return err
	case !u.is(string(c.Args[1])):
		return errNoUpload
	case u.restored:
	case u.agreed():
		return errUnsettled
	default:
		err = c.restoreAlone(terms)
	}
	if err == nil {
		terms.Answer(&c.Out, u.counts)
	}
	return err
}

// restoreAlone restores the upload on this shard, whatever any others do.
func (c *call) restoreAlone(terms restore.Terms) (err error) {
	switch terms.Rules, err = c.rulesToRestoreBy(terms, !c.Sharded()); {
	case err != nil:
		return err
	case terms.Merge || c.MaxMemory > 0:
		if _, err = c.checkUpload(terms); err != nil {
			return err
		}
		return c.load(terms, 0)
	case !terms.Force && c.holdsData():
		return errHoldsData
	}
	// With no limit to keep to, the old data stays until the new has been read.
	return c.adopt(keyspace.NewDecoder(c.state.upload.reader()), c.portion(terms.Rules), 0)
}

// rulesToRestoreBy returns the rules that are to place a backup's keys. They can differ from those in force
// only if all data of every shard is replaced.
func (c *call) rulesToRestoreBy(terms restore.Terms, everyShard bool) (*placement.Rules, error) {
	state, rules := c.Placement(), terms.Rules
	switch {
	case c.level < placement.Level:
		return nil, nil //nolint:nilnil // which has no rules
	case state.Proposed != nil:
		return nil, placement.ErrChanging
	case !everyShard || terms.Merge:
		if rules != nil && rules.Stamp() != state.Rules.Stamp() {
			return nil, errors.New("ERR the rules of placement have changed meanwhile; run the restore again")
		}
		return state.Rules, nil
	case !c.Slots().Has(0): // the first shard has chosen them
		return rules, nil
	case rules == nil:
		ofBackup, _, _ := backupRules(c.state.upload.reader()) // reading all of it will report any damage
		rules = state.Rules.Under(ofBackup)
	}
	if version := state.Rules.Version(); c.Sharded() && rules.Stamp() != state.Rules.Stamp() {
		return rules.At(version + 1), nil
	}
	return rules.At(state.Rules.Version()), nil
}

// portion returns what this shard takes of the upload.
func (c *call) portion(rules *placement.Rules) portion {
	p := portion{level: c.level, slots: c.Slots(), rules: rules}
	if c.level >= placement.Level && c.Sharded() {
		ofBackup, alike, _ := backupRules(c.state.upload.reader()) // reading all of it will report any damage
		p.anywhere = !alike || ofBackup.Stamp() != rules.Stamp()
	}
	return p
}

// checkUpload says why the upload cannot be restored on these terms. Otherwise it returns by
// how many bytes a merge would grow the data.
func (c *call) checkUpload(terms restore.Terms) (growth int, err error) {
	if terms.NeedsEmpty() && c.holdsData() {
		return 0, errHoldsData
	}
	const measuredBeyond = 1 << 30 // a few bytes may unpack to any size
	limit := c.MaxMemory
	if limit <= 0 {
		limit = math.MaxInt64 / 8
	}
	most := limit + measuredBeyond
	d := keyspace.NewMeasurer(c.state.upload.reader(), limit, most)
	var overlap overlap
	if terms.Merge {
		d.Visit(func(k keyspace.Decoded) { overlap.add(c, k) })
	}
	_, err = readBackup(d, c.portion(terms.Rules))
	c.Steps += int(min(d.Size(), most)) / keyspace.PerEntry
	switch {
	case d.Size() > most:
		return 0, BackupTooLarge("over "+humanize.IBytes(uint64(most)), limit)
	case d.Size() > limit:
		return 0, BackupTooLarge(humanize.IBytes(uint64(d.Size())), limit)
	case err != nil:
		return 0, fmt.Errorf("ERR %w", err)
	}
	return max(overlap.growth, 0), overlap.refusal(c, terms)
}

// load restores an upload that has passed checkUpload, for these slots or for more. Nothing can
// fail now, so the old data and the file need not stay beside the new.
func (c *call) load(terms restore.Terms, attempt restore.Attempt) error {
	d, p := keyspace.NewDecoder(c.state.upload.reader()), c.portion(terms.Rules)
	if c.state.upload.pieces = nil; terms.Merge {
		return c.merge(d, p, terms.Force, attempt)
	}
	c.FlushAll()
	return c.adopt(d, p, attempt)
}

// adopt replaces all data with a backup's, unless that is damaged.
func (c *call) adopt(d *keyspace.Decoder, p portion, attempt restore.Attempt) error {
	view, err := readBackup(d, p)
	if c.Steps += int(d.Size()) / keyspace.PerEntry; err != nil {
		return fmt.Errorf("ERR %w", err)
	}
	c.Adopt(view.space)
	c.Place(c.Placement().With(p.rules))
	c.state.upload.finish(attempt, restore.Counts{}, c.Now)
	return nil
}

func (c *call) holdsData() bool {
	for db := range command.Databases {
		if c.Len(db) > 0 {
			return true
		}
	}
	return false
}
