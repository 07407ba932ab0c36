package operate

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/redis/go-redis/v9"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/placement"
	"github.com/zraft/zraft/internal/restore"
	"github.com/zraft/zraft/internal/slot"
)

// RestoreOptions say what a restore replaces. The zero value is all data, if there is none.
type RestoreOptions struct {
	Force    bool
	Shard    *int     // only the shard that has this slot
	Patterns []string // only the keys that match one of these
	DB       *int     // and of those, only the ones in this database
	// Edits change the rules of placement, in a restore of all data.
	Edits []placement.Edit
}

// A restoration is one run of Restore.
type restoration struct {
	*Client
	RestoreOptions
	id     string
	terms  restore.Terms
	source *source
	shards []cluster.Overview // to be restored
	keys   uint64             // that match the patterns
	cut    bool               // each shard needs only the parts of the backup that had its slots
}

// Restore replaces data with a backup's, on all the shards that it is for or on none.
func (c *Client) Restore(ctx context.Context, from Location, o RestoreOptions) error {
	r := &restoration{Client: c, RestoreOptions: o, id: newID(), terms: restore.Terms{Force: o.Force, Merge: len(o.Patterns) > 0}}
	if err := r.prepare(ctx, from); err != nil {
		return fmt.Errorf("nothing was changed: %w", err)
	}
	u := &upload{Client: c, id: r.id, write: r.writeFor}
	if err := u.send(ctx, r.shards); err != nil {
		u.discard(ctx)
		return fmt.Errorf("the upload failed, and no key was changed: %w", err)
	}
	counts, err := r.load(ctx)
	if redis.HasErrorPrefix(err, "BUSYKEY") || redis.HasErrorPrefix(err, "OOM") {
		u.discard(ctx)
	}
	switch {
	case redis.HasErrorPrefix(err, "BUSYKEY") && r.terms.Merge:
		return fmt.Errorf("nothing was changed: %s; pass --force to replace them", strings.TrimPrefix(err.Error(), "BUSYKEY "))
	case redis.HasErrorPrefix(err, "BUSYKEY"):
		return fmt.Errorf("nothing was changed: %w", errHoldsData)
	case err != nil && r.split(ctx):
		return fmt.Errorf("a shard has split meanwhile, so run the restore again: %w", plain(err))
	case err != nil:
		return plain(err)
	case r.alone() && r.split(ctx):
		return fmt.Errorf("the shard with the slots %s has split meanwhile, and perhaps only the half with slot %d was restored; "+
			"restore the other half too", r.shards[0].Slots, *r.Shard)
	}
	return r.report(counts)
}

var errHoldsData = errors.New("the cluster holds data; pass --force to replace it all, or --key to bring back only some keys")

// prepare checks the cluster and the whole file. The nodes check again, and this saves a long upload.
func (r *restoration) prepare(ctx context.Context, from Location) (err error) {
	if err := r.chooseShards(ctx); err != nil {
		return err
	}
	if r.source, err = findSource(ctx, from, r.slots()); err != nil {
		return err
	}
	if err := r.chooseRules(ctx); err != nil {
		return err
	}
	size, err := r.measure()
	if err != nil {
		return err
	}
	whole := r.shards[0].Slots == slot.All
	if limit, _ := strconv.ParseInt(r.ConfigGet(ctx, "maxmemory").Val()["maxmemory"], 10, 64); whole && limit > 0 && size > limit {
		return fmt.Errorf("the backup holds %s of data, and --max-memory is %s", humanize.IBytes(uint64(size)), humanize.IBytes(uint64(limit)))
	}
	if !r.terms.NeedsEmpty() {
		return nil
	}
	// A shard's count of keys may include some that have expired. One alone is asked for the true one.
	if whole && r.DBSize(ctx).Val() > 0 || !whole && slices.ContainsFunc(r.shards, func(s cluster.Overview) bool { return s.Keys > 0 }) {
		return errHoldsData
	}
	return nil
}

func (r *restoration) chooseShards(ctx context.Context) (err error) {
	if r.Shard != nil && !slot.All.Has(*r.Shard) {
		return fmt.Errorf("--shard must be a slot, from 0 to %d", slot.Count-1)
	} else if r.shards, err = r.Client.shards(ctx); err != nil {
		return err
	} else if only := r.shards[0]; r.Shard != nil && len(r.shards) == 1 && only.Problem != "" { // or all shards would be taken for the one
		return fmt.Errorf("this node is not ready, and cannot say which shards there are (%s); wait for it, or use another", only.Problem)
	}
	r.shards = slices.DeleteFunc(r.shards, func(s cluster.Overview) bool { return r.Shard != nil && !s.Slots.Has(*r.Shard) })
	if len(r.shards) == 0 {
		return errors.New("no shard has that slot; see zraft status")
	}
	for _, s := range r.shards {
		switch {
		case r.terms.Merge:
			err = checkLevel(s, restore.Level, "--key")
		case len(r.shards) > 1:
			err = checkLevel(s, restore.Level, "a restore of all shards or none")
		}
		if err != nil && len(r.shards) > 1 && (s.Node == "" || !r.terms.Merge) {
			return fmt.Errorf("%w; --shard SLOT restores one shard alone", err)
		} else if err != nil {
			return err
		}
	}
	return nil
}

// chooseRules finds those that will place the keys, and names them in the terms wherever the shards
// could come to others.
func (r *restoration) chooseRules(ctx context.Context) error {
	partial := r.terms.Merge || r.alone()
	if len(r.Edits) > 0 && partial {
		return errors.New("--together needs a restore of all data, without --shard or --key")
	} else if len(r.Edits) > 0 {
		if err := checkLevel(r.shards[0], placement.Level, "--together"); err != nil {
			return err
		}
	}
	rules, err := r.rulesOfShard(ctx)
	if err != nil {
		return err
	}
	var ofBackup *placement.Rules
	err = r.source.read(func(file io.Reader) (err error) {
		if ofBackup, r.cut, err = fsm.BackupRules(file); err == nil {
			_, err = io.Copy(io.Discard, file)
		}
		return err
	})
	if !partial {
		rules = rules.Under(ofBackup)
	}
	for _, edit := range r.Edits {
		if err == nil {
			rules, err = rules.Edited(edit)
		}
	}
	if r.cut = r.cut && rules.Stamp() == ofBackup.Stamp(); partial && r.shards[0].Slots != slot.All || len(r.Edits) > 0 {
		r.terms.Rules = rules
	}
	return err
}

// rulesOfShard returns the rules of a shard that is to be restored, since the first may be down.
func (r *restoration) rulesOfShard(ctx context.Context) (*placement.Rules, error) {
	if r.alone() {
		return r.rules(ctx, r.shards, strconv.Itoa(*r.Shard))
	}
	return r.rules(ctx, r.shards)
}

// measure returns the memory that the keys to be restored would take.
func (r *restoration) measure() (size int64, err error) {
	if !r.terms.Merge {
		err = r.source.read(func(file io.Reader) (err error) {
			size, err = fsm.MeasureBackup(file)
			return err
		})
		return size, err
	}
	picking := selection{r.Patterns, r.DB, r.terms.Rules}.within(r.slots())
	err = r.source.read(func(file io.Reader) (err error) {
		picked := piped(func(w io.Writer) error { return picking.copy(w, file) })
		defer picked.Close()
		size, err = fsm.MeasureBackup(picked)
		return err
	})
	if r.keys = picking.keys; err != nil {
		return 0, err
	}
	return size, picking.check()
}

// writeFor writes what the shard with these slots needs of the backup.
func (r *restoration) writeFor(dst io.Writer, slots fsm.Slots) error {
	return r.source.read(func(file io.Reader) error {
		if r.terms.Merge {
			return selection{r.Patterns, r.DB, r.terms.Rules}.within(slots).copy(dst, file)
		} else if !r.cut {
			_, err := io.Copy(dst, file)
			return err
		}
		return fsm.CutBackup(dst, file, slots)
	})
}

// load has the shards restore the upload. That is safe to repeat, on any connection, until the outcome is known.
func (r *restoration) load(ctx context.Context) (counts restore.Counts, err error) {
	bar := progress("Loading", -1, false)
	defer func() { _ = bar.Finish() }()
	inDoubt := false
	for began, heard := time.Now(), time.Now(); ; time.Sleep(retryDelay) {
		counts, err = r.ask(ctx)
		var refusal redis.Error
		switch again := ctx.Err() == nil && time.Since(began) < replyTimeout; {
		case err == nil:
			return counts, nil
		case !errors.As(err, &refusal): // the connection is lost
			if inDoubt = true; again && time.Since(heard) < reconnectTimeout {
				r.reconnect()
				continue
			}
		case redis.HasErrorPrefix(err, "UNCERTAIN"), redis.HasErrorPrefix(err, "CLUSTERDOWN"): // a large backup outlasts the request timeout
			if inDoubt, heard = inDoubt || redis.HasErrorPrefix(err, "UNCERTAIN"), time.Now(); again {
				continue
			}
		case redis.HasErrorPrefix(err, "OOM"), redis.HasErrorPrefix(err, "BUSYKEY"), redis.HasErrorPrefix(err, "INCOMPLETE"):
			return counts, err
		}
		if inDoubt {
			err = fmt.Errorf("it is not known whether the backup was restored. The shards settle that by themselves, "+
				"all alike; look at the data, or run the restore again. The last answer was: %s", plain(err).Error())
		}
		return counts, err
	}
}

// reconnectTimeout is how long a restore looks for a node at the address, after the one that had it has gone.
const reconnectTimeout = 5 * time.Second

func (r *restoration) ask(ctx context.Context) (restore.Counts, error) {
	pipe := r.Pipeline()
	if r.alone() {
		pipe.Do(ctx, "ZRAFT", "SHARD", *r.Shard)
	} else if len(r.shards) > 1 {
		pipe.Do(ctx, "ZRAFT", "SHARD", "ALL")
	}
	reply := pipe.Do(ctx, arguments(append([]string{"ZRAFT", "RESTORE", r.id}, r.terms.Words()...))...)
	if err := run(ctx, pipe); err != nil || !r.terms.Merge {
		return restore.Counts{}, err
	}
	n, err := reply.Uint64Slice()
	if err != nil || len(n) != 3 {
		return restore.Counts{}, fmt.Errorf("the node answers %v", reply.Val())
	}
	return restore.Counts{Restored: n[0], Expired: n[1], Kept: n[2]}, nil
}

// slots returns those that are to be restored.
func (r *restoration) slots() fsm.Slots {
	return fsm.Slots{First: r.shards[0].Slots.First, End: r.shards[len(r.shards)-1].Slots.End}
}

// alone reports whether the restore is for one shard of several.
func (r *restoration) alone() bool { return r.Shard != nil && r.shards[0].Slots != slot.All }

// split reports whether any shard of this restore is known to have other slots by now.
func (r *restoration) split(ctx context.Context) bool {
	now, err := r.Client.shards(ctx)
	return err == nil && slices.ContainsFunc(r.shards, func(old cluster.Overview) bool {
		return !slices.ContainsFunc(now, func(s cluster.Overview) bool { return s.Slots == old.Slots })
	})
}

func (r *restoration) report(counts restore.Counts) error {
	if !r.terms.Merge {
		say("Restored a backup of %s from %s.", humanize.IBytes(uint64(r.source.first.size)), r.source.path)
		return nil
	} else if counts.Expired >= r.keys {
		return errors.New("nothing was changed: every key that matches has expired since the backup was made")
	}
	say("Restored %s from %s.", counted(int(counts.Restored), "key"), r.source.path)
	if counts.Expired > 0 {
		say("Left out %s whose time to live has run out since the backup was made.", counted(int(counts.Expired), "key"))
	}
	if counts.Kept > 0 {
		return fmt.Errorf("clients created %s of those during the restore, and what they wrote was kept; pass --force to replace that too",
			counted(int(counts.Kept), "key"))
	}
	return nil
}
