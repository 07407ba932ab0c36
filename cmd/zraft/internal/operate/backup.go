package operate

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/redis/go-redis/v9"

	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/snapshot"
)

const pieceBytes = 256 << 10 // of what is sent in one command

// datedName matches what Backup calls a file when it is given a directory.
var datedName = regexp.MustCompile(`^zraft-\d{8}T\d{6}\.\d{3}Z\.backup$`)

// Backup saves the data as it is at one moment. Given a directory, it names the
// file by the time, and keeps only so many such files, unless keep is zero.
func (c *Client) Backup(ctx context.Context, path string, keep int) error {
	info, err := os.Stat(path)
	dated := err == nil && info.IsDir()
	if dated {
		path = filepath.Join(path, time.Now().UTC().Format("zraft-20060102T150405.000Z.backup"))
	} else if keep > 0 {
		return fmt.Errorf("--keep needs a directory that exists, and %s is not one", path)
	}
	source, bar := &backupReader{ctx: ctx, client: c}, progress("Backing up", -1, true)
	err = writeFile(path, func(w io.Writer) error { return snapshot.Verify(io.TeeReader(source, io.MultiWriter(w, bar))) })
	if _ = bar.Finish(); err != nil {
		return err
	}
	if path != Stdio {
		say("Saved %s to %s.", humanize.IBytes(source.total), path)
	}
	if keep > 0 {
		return prune(filepath.Dir(path), keep)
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
			return 0, fmt.Errorf("the backup was not completed: %w", err)
		}
	}
	n = copy(p, r.piece)
	r.piece, r.total = r.piece[n:], r.total+uint64(n)
	return n, nil
}

func prune(dir string, keep int) error {
	files, err := os.ReadDir(dir)
	files = slices.DeleteFunc(files, func(f os.DirEntry) bool { return !datedName.MatchString(f.Name()) })
	for _, old := range files[:max(len(files)-keep, 0)] {
		err = errors.Join(err, os.Remove(filepath.Join(dir, old.Name())))
	}
	return err
}

var errHoldsData = errors.New("the cluster holds data, and nothing was changed; pass --force to replace it all")

// Restore replaces all data with a backup's, in one step.
func (c *Client) Restore(ctx context.Context, path string, force bool) error {
	data, err := readFile(path)
	if err != nil {
		return err
	}
	size, err := fsm.MeasureBackup(bytes.NewReader(data))
	if err != nil {
		return fmt.Errorf("%s is not a usable backup, and nothing was changed: %w", path, err)
	}
	// The restore itself checks these again. This only saves a long upload.
	if limit, _ := strconv.ParseInt(c.ConfigGet(ctx, "maxmemory").Val()["maxmemory"], 10, 64); limit > 0 && size > limit {
		return fsm.BackupTooLarge(humanize.IBytes(uint64(size)), limit)
	}
	if !force && c.DBSize(ctx).Val() > 0 {
		return errHoldsData
	}

	id, bar := newID(), progress("Uploading", int64(len(data)), true)
	for offset := 0; offset < len(data); offset += pieceBytes {
		piece := data[offset:min(offset+pieceBytes, len(data))]
		if _, err := c.zraft(ctx, "UPLOAD", id, strconv.Itoa(offset), string(piece)); err != nil {
			return fmt.Errorf("the upload failed, and no key was changed: %w", err)
		}
		_ = bar.Add(len(piece))
	}
	words := []string{"RESTORE", id}
	if force {
		words = append(words, "FORCE")
	}
	bar = progress("Loading", -1, false)
	for deadline := time.Now().Add(replyTimeout); ; {
		_, err = c.zraft(ctx, words...)
		if err == nil || time.Now().After(deadline) || !strings.HasPrefix(err.Error(), "UNCERTAIN") && !strings.HasPrefix(err.Error(), "CLUSTERDOWN") {
			break
		}
	}
	if _ = bar.Finish(); redis.HasErrorPrefix(err, "BUSYKEY") {
		return errHoldsData
	} else if err == nil {
		say("Restored a backup of %s.", humanize.IBytes(uint64(len(data))))
	}
	return err
}
