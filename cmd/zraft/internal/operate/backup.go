package operate

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/cmd/zraft/internal/shelf"
	"github.com/zraft/zraft/internal/slot"

	"github.com/dustin/go-humanize"
	"github.com/redis/go-redis/v9"

	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/snapshot"
)

const pieceBytes = 256 << 10 // of what is sent in one command

// Backup saves the data as each shard has it at one moment. Given a directory or a prefix in S3, it
// names the file by the time, and keeps only so many such files, unless keep is zero.
func (c *Client) Backup(ctx context.Context, path string, keep int) error {
	place, name, err := shelf.Find(path)
	if err != nil {
		return err
	} else if name != "" && keep > 0 {
		return fmt.Errorf("--keep needs a directory that exists, and %s is not one", path)
	}
	name = cmp.Or(name, shelf.NewName())
	source, bar := &backupReader{ctx: ctx, client: c}, progress("Backing up", -1, true)
	err = place.Put(ctx, name, func(w io.Writer) error { return snapshot.Verify(io.TeeReader(source, io.MultiWriter(w, bar))) })
	if _ = bar.Finish(); err != nil {
		return err
	}
	if path != shelf.Stdio {
		say("Saved %s to %s.", humanize.IBytes(source.total), place.Path(name))
	}
	if keep > 0 {
		return shelf.Prune(ctx, place, keep)
	}
	return nil
}

type backupReader struct {
	ctx    context.Context
	client *Client
	piece  string
	total  uint64
}

func (r *backupReader) Read(p []byte) (n int, err error) {
	if r.piece == "" {
		if r.piece, err = r.client.zraft(r.ctx, "BACKUP"); errors.Is(err, redis.Nil) {
			return 0, io.EOF
		} else if err != nil {
			return 0, errors.New("the backup was not completed: " + err.Error()) // which, wrapped, could pass for its end
		}
	}
	n = copy(p, r.piece)
	r.piece, r.total = r.piece[n:], r.total+uint64(n)
	return n, nil
}

var errHoldsData = errors.New("the cluster holds data, and nothing was changed; pass --force to replace it all")

// Restore replaces all data with a backup's, in one step for each shard. Given a slot, it
// does that only for the shard that has it.
func (c *Client) Restore(ctx context.Context, path string, force bool, only *int) error {
	open, path, err := findBackup(ctx, path)
	if err != nil {
		return err
	}
	file, err := open()
	if err != nil {
		return err
	}
	unread := &io.LimitedReader{R: file, N: math.MaxInt64} // which counts its bytes
	size, err := fsm.MeasureBackup(unread)
	if _ = file.Close(); err != nil {
		return fmt.Errorf("%s is not a usable backup, and nothing was changed: %w", path, err)
	}
	shards, err := c.destinations(ctx, only, force, size)
	if err != nil {
		return err
	}
	id := newID()
	if err := (&upload{Client: c, id: id, open: open}).send(ctx, shards); err != nil {
		return fmt.Errorf("the upload failed, and no key was changed: %w", err)
	}
	words := []string{"RESTORE", id}
	if force {
		words = append(words, "FORCE")
	}
	bar := progress("Loading", -1, false)
	for deadline := time.Now().Add(replyTimeout); ; {
		_, err = c.zraft(ctx, words...)
		if err == nil || time.Now().After(deadline) || !strings.HasPrefix(err.Error(), cluster.ErrUncertain.Error()) && !strings.HasPrefix(err.Error(), "CLUSTERDOWN") {
			break
		}
	}
	if _ = bar.Finish(); redis.HasErrorPrefix(err, "BUSYKEY") {
		return errHoldsData
	} else if err == nil {
		say("Restored a backup of %s from %s.", humanize.IBytes(uint64(math.MaxInt64-unread.N)), path)
	}
	return err
}

// destinations returns the slots of each shard to restore. The restore itself checks its size and
// the shards' keys again. This saves a long upload, and a restore that only some shards accept.
func (c *Client) destinations(ctx context.Context, only *int, force bool, size int64) (slots []fsm.Slots, err error) {
	o, err := query[cluster.Overview](ctx, c, "STATUS")
	if err != nil {
		return nil, err
	} else if only != nil && !slot.All.Has(*only) {
		return nil, fmt.Errorf("--shard must be a slot, from 0 to %d", slot.Count-1)
	}
	if len(o.Shards) == 0 {
		if limit, _ := strconv.ParseInt(c.ConfigGet(ctx, "maxmemory").Val()["maxmemory"], 10, 64); limit > 0 && size > limit {
			return nil, fsm.BackupTooLarge(humanize.IBytes(uint64(size)), limit)
		} else if !force && c.DBSize(ctx).Val() > 0 {
			return nil, errHoldsData
		}
		return []fsm.Slots{slot.All}, nil
	}
	for _, shard := range o.Shards {
		if only != nil && !shard.Slots.Has(*only) {
			continue
		} else if slots = append(slots, shard.Slots); !force && shard.Keys > 0 {
			return nil, errHoldsData
		}
	}
	return slots, nil
}

type opener func() (io.ReadCloser, error)

// findBackup returns what reads the backup from its start, and where that is. Only one
// from a pipe is held in memory.
func findBackup(ctx context.Context, path string) (opener, string, error) {
	if info, err := os.Stat(path); path == shelf.Stdio || err == nil && !info.IsDir() && !info.Mode().IsRegular() {
		data, err := shelf.ReadFile(path)
		return func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(data)), nil }, path, err
	}
	place, name, err := shelf.Find(path)
	if err == nil && name == "" {
		name, err = shelf.Newest(ctx, place)
	}
	if err != nil {
		return nil, "", err
	}
	return func() (io.ReadCloser, error) { return place.Open(ctx, name) }, place.Path(name), nil
}
