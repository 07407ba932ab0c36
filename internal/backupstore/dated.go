package backupstore

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/slot"
	"github.com/zraft/zraft/snapshot"
)

// This is which of the backups that are named by their time is the newest, and which may go.

var datedName = regexp.MustCompile(`^zraft-\d{8}T\d{6}\.\d{3}Z\.backup$`)

// NewName returns a name for a backup that is made now. Later ones sort after it.
func NewName() string { return nameAt(time.Now()) }

func nameAt(t time.Time) string { return t.UTC().Format("zraft-20060102T150405.000Z.backup") }

// dated returns the backups so named, the latest name first.
func dated(ctx context.Context, s Store) ([]File, error) {
	files, err := s.Files(ctx)
	slices.SortFunc(files, func(a, b File) int { return strings.Compare(b.Name, a.Name) })
	return slices.DeleteFunc(files, func(f File) bool { return !datedName.MatchString(f.Name) }), err
}

// How far a name may be ahead of this machine's clock, and of the store's when it was written.
const (
	machineSkew = 5 * time.Minute
	storeSkew   = time.Hour
)

// misdated reports whether the file's name is of a time that had not come yet.
func (f File) misdated(now time.Time) bool {
	return f.Name > nameAt(now) || f.Name > nameAt(f.Written.Add(storeSkew))
}

// Newest returns the name of the latest backup, and those that it passed over because they are
// dated in the future and were written earlier. It fails if the latest is in doubt, and if that
// has no keys for these slots while an earlier one has.
func Newest(ctx context.Context, s Store, slots fsm.Slots) (name string, passedOver []string, err error) {
	files, err := dated(ctx, s)
	if err != nil {
		return "", nil, err
	} else if len(files) == 0 {
		return "", nil, fmt.Errorf("there is no backup named by its time in %s", s.Path(""))
	}
	now := time.Now()
	sound := slices.IndexFunc(files, func(f File) bool { return !f.misdated(now) })
	for ; sound > 0 && !files[0].Written.After(files[sound].Written); files, sound = files[1:], sound-1 {
		passedOver = append(passedOver, files[0].Name)
	}
	if files[0].misdated(now.Add(machineSkew)) {
		return "", nil, fmt.Errorf("%s is dated in the future, so a clock is or was wrong, and the newest backup is in doubt; "+
			"name the file that you mean", s.Path(files[0].Name))
	}
	name = files[0].Name
	for i, f := range files {
		switch has, err := inspect(ctx, s, f.Name, slots); {
		case i == 0 && (has != noKeys || err != nil): // and if it is no use, the restore will say why
			return name, passedOver, nil
		case err != nil:
			return "", nil, err
		case has == someKeys:
			return "", nil, fmt.Errorf("the newest backup, %s, holds no keys%s, and the last that holds some is %s; name the file that you mean",
				s.Path(name), map[bool]string{true: " of that shard"}[slots != slot.All], s.Path(f.Name))
		}
	}
	return name, passedOver, nil
}

// Prune removes backups from before the one that has just been saved, and no other file. It leaves
// the newest so many, and also the newest so many that hold keys, of any shard and of each that is
// empty now. It returns the names of those that are dated later, which stay and do not count.
func Prune(ctx context.Context, s Store, saved string, keep int, emptyShards []fsm.Slots) (later []string, err error) {
	files, err := dated(ctx, s)
	if err != nil {
		return nil, err
	}
	names := []string{saved} // which a listing may not show yet
	for _, f := range files {
		if f.Name > saved {
			later = append(later, f.Name)
		} else if f.Name < saved {
			names = append(names, f.Name)
		}
	}
	if len(names) <= keep {
		return later, nil
	}
	spared := map[string]bool{}
	for _, slots := range append(emptyShards, slot.All) {
		for i, withKeys := 0, 0; i < len(names) && withKeys < keep; i++ {
			if has, err := inspect(ctx, s, names[i], slots); err != nil {
				return later, fmt.Errorf("cannot tell whether a backup holds keys: %w", err)
			} else if has == someKeys {
				spared[names[i]], withKeys = true, withKeys+1
			}
		}
	}
	for _, name := range names[keep:] {
		if !spared[name] {
			err = errors.Join(err, s.Remove(ctx, name))
		}
	}
	return later, err
}

// contents is what the start of a backup shows.
type contents uint8

const (
	someKeys contents = iota // or it is of a later release, and might have some
	noKeys
	damaged
)

func inspect(ctx context.Context, s Store, name string, slots fsm.Slots) (contents, error) {
	file, err := s.Open(ctx, name)
	if err != nil {
		return damaged, err
	}
	defer file.Close()
	switch has, err := fsm.BackupHasKeys(file, slots); {
	case has || errors.Is(err, snapshot.ErrVersion):
		return someKeys, nil
	case errors.Is(err, snapshot.ErrCorrupt):
		return damaged, nil
	default:
		return noKeys, err
	}
}
