package store

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/internal/wire"
	"github.com/zraft/zraft/snapshot"
)

// A snapshot file is raft's metadata followed by a snapshot stream:
//
//	"ZRMETA" version:u16 length:u32 metadata stream
//	metadata = index:u64 term:u64 configurationIndex:u64 configuration checksum:u32
const (
	metaHeader     = "ZRMETA\x00\x01"
	maxMetaBytes   = 1 << 20
	snapshotSuffix = ".snap"
	// A snapshot is synced as it grows. One large sync at the end would hold
	// up the log's small ones.
	syncEveryBytes = 1 << 20
)

// Snapshots implements raft.SnapshotStore. It keeps only the latest snapshot:
// the log that an older one would need is gone.
type Snapshots struct {
	dir      string
	log      *Log
	disk     *disk
	validate func(index uint64, stream io.Reader) error // may be nil

	publishing sync.Mutex
	mu         sync.Mutex
	latest     raft.SnapshotMeta // its ID is the file's name; empty if there is none
}

// openSnapshots finds the latest, and deletes all other files. It writes nothing, so it
// makes room on a full disk. It must be followed by attach.
func openSnapshots(d *disk, dir string) (*Snapshots, error) {
	s := &Snapshots{dir: dir, disk: d}
	if err := d.mkdir(dir); err != nil {
		return nil, err
	}
	files, err := d.fs.ReadDir(dir)
	if err == nil {
		err = d.syncDir(dir) // since a kill may have come before the latest one's name was synced
	}
	if err != nil {
		return nil, err
	}
	var leftovers []string
	for _, file := range slices.Backward(files) { // the newest first
		switch name := file.Name(); {
		case strings.HasSuffix(name, snapshotSuffix) && s.latest.ID == "":
			if s.latest, err = s.check(name); err != nil {
				return nil, err
			}
		case strings.HasSuffix(name, snapshotSuffix), strings.HasSuffix(name, tempSuffix):
			leftovers = append(leftovers, name)
		}
	}
	for _, name := range leftovers {
		err = errors.Join(err, d.remove(filepath.Join(dir, name)))
	}
	return s, err
}

// attach makes the log agree with the latest snapshot.
func (s *Snapshots) attach(log *Log) error {
	s.log = log
	if first, _ := log.Bounds(); first > max(s.latest.Index, 1) {
		return damaged(filepath.Dir(s.dir), s.dir, fmt.Errorf("no snapshot covers the log before entry %d", first))
	} else if s.latest.ID == "" {
		return nil
	}
	return log.rebase(s.latest.Index, s.latest.Term)
}

// ValidateWith has f approve each snapshot before it replaces the last one and the log.
// It must come before any other use.
func (s *Snapshots) ValidateWith(f func(index uint64, stream io.Reader) error) { s.validate = f }

// Latest describes the latest snapshot. Its index is zero if there is none.
func (s *Snapshots) Latest() raft.SnapshotMeta {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.latest
}

// List implements raft.SnapshotStore.
func (s *Snapshots) List() ([]*raft.SnapshotMeta, error) {
	if latest := s.Latest(); latest.ID != "" {
		return []*raft.SnapshotMeta{&latest}, nil
	}
	return nil, nil
}

// Open implements raft.SnapshotStore. It checks the whole file first, so that
// damage is not sent to a peer.
func (s *Snapshots) Open(id string) (*raft.SnapshotMeta, io.ReadCloser, error) {
	meta, f, err := s.open(id)
	for deadline := time.Now().Add(shortageWait); isShortage(err) && time.Now().Before(deadline); meta, f, err = s.open(id) {
		time.Sleep(50 * time.Millisecond)
	}
	if err != nil && id == s.Latest().ID { // or else it has just been replaced
		err = s.disk.fail(err)
	}
	return &meta, f, err
}

// shortageWait is how long Open outlasts a lack of file descriptors. It cannot
// just fail: raft does not survive a snapshot that is stored but not loaded.
const shortageWait = time.Minute

func isShortage(err error) bool {
	return errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE) || errors.Is(err, syscall.ENOMEM)
}

func (s *Snapshots) check(name string) (raft.SnapshotMeta, error) {
	meta, f, err := s.open(name)
	if err != nil {
		return meta, err
	}
	return meta, f.Close()
}

// open checks a file and returns it, positioned at its stream.
func (s *Snapshots) open(name string) (raft.SnapshotMeta, io.ReadCloser, error) {
	path := filepath.Join(s.dir, name)
	f, err := s.disk.open(path, os.O_RDONLY)
	if err != nil {
		return raft.SnapshotMeta{}, nil, err
	}
	meta, err := verifyFile(f)
	if meta.ID = name; err == nil {
		return meta, f, nil
	}
	_ = f.Close()
	if errors.Is(err, snapshot.ErrVersion) {
		return meta, nil, fmt.Errorf("%s: %w", path, err)
	}
	return meta, nil, damaged(filepath.Dir(s.dir), path, err)
}

func verifyFile(f io.ReadSeeker) (raft.SnapshotMeta, error) {
	meta, err := readMeta(f)
	if err != nil {
		return meta, fmt.Errorf("its header: %w", err)
	}
	start, err := f.Seek(0, io.SeekCurrent)
	if err != nil {
		return meta, err
	}
	if err := snapshot.Verify(bufio.NewReader(f)); err != nil {
		return meta, err
	}
	end, err := f.Seek(0, io.SeekEnd)
	if meta.Size = end - start; err == nil {
		_, err = f.Seek(start, io.SeekStart)
	}
	return meta, err
}

func encodeMeta(meta raft.SnapshotMeta) []byte {
	var body []byte
	for _, n := range []uint64{meta.Index, meta.Term, meta.ConfigurationIndex} {
		body = binary.BigEndian.AppendUint64(body, n)
	}
	body = wire.Seal(append(body, raft.EncodeConfiguration(meta.Configuration)...))
	return append(binary.BigEndian.AppendUint32([]byte(metaHeader), uint32(len(body))), body...)
}

func readMeta(r io.Reader) (meta raft.SnapshotMeta, err error) {
	header := make([]byte, len(metaHeader)+4)
	if _, err := io.ReadFull(r, header); err != nil {
		return meta, err
	}
	size := binary.BigEndian.Uint32(header[len(metaHeader):])
	if string(header[:len(metaHeader)]) != metaHeader || size > maxMetaBytes {
		return meta, wire.ErrMalformed
	}
	body := make([]byte, size)
	if _, err := io.ReadFull(r, body); err != nil {
		return meta, err
	}
	if body, err = wire.Unseal(body); err != nil {
		return meta, err
	}
	d := wire.NewDecoder(body)
	meta = raft.SnapshotMeta{Version: raft.SnapshotVersionMax, Index: d.Uint64(), Term: d.Uint64(), ConfigurationIndex: d.Uint64()}
	err = guarded(func() error {
		meta.Configuration = raft.DecodeConfiguration(d.Rest())
		return d.Err()
	})
	return meta, err
}
