package store

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"
	"go.etcd.io/bbolt"

	"github.com/zraft/zraft/internal/host"
)

// A database is the bolt file, which Log and Stable share. Bolt maps it into memory, so
// it is read and written at its real path, and not through the host.FS.
type database struct {
	path  string
	bolt  *raftboltdb.BoltStore
	disk  *disk
	timed func(time.Duration) // may be nil

	writing                  sync.Mutex // held across a write and the bookkeeping that goes with it
	writeBegan, journalBegan atomic.Pointer[time.Time]
}

func openBolt(path string) (*raftboltdb.BoltStore, error) {
	return raftboltdb.New(raftboltdb.Options{
		Path:                    path,
		MsgpackUseNewTimeFormat: true,
		BoltOptions: &bbolt.Options{
			Timeout:        time.Second,
			NoFreelistSync: true, // rebuilt on open; data is always synced
			FreelistType:   bbolt.FreelistMapType,
		},
	})
}

// createDatabase writes the file of a new node: an identity, and an empty log.
func createDatabase(d *disk, path string) error {
	temp := path + tempSuffix
	if err := d.remove(temp); err != nil {
		return err
	}
	bolt, err := openBolt(temp)
	if err != nil {
		return err
	}
	defer bolt.Close() // in case a fault point ends this goroutine
	// A failure here is for Open to return.
	db := &database{path: temp, bolt: bolt, disk: newDisk(host.Host{Faults: d.faults}, func(error) {})}
	err = errors.Join(initStable(db), bolt.StoreLog(sealed(endMarker(0, 0, 0))), bolt.Close())
	if err != nil {
		return err
	}
	return d.publish(temp, path)
}

func openDatabase(d *disk, path string) (*database, error) {
	db := &database{path: path, disk: d}
	if err := checkPages(path); errors.Is(err, os.ErrPermission) {
		return nil, err
	} else if err != nil {
		return nil, db.damaged(err)
	}
	var err error
	if db.bolt, err = openBolt(path); err != nil {
		return nil, fmt.Errorf("open %s: %w", path, err)
	}
	return db, nil
}

func (db *database) damaged(cause error) error { return damaged(filepath.Dir(db.path), db.path, cause) }

// write runs one synced transaction. The caller holds db.writing.
func (db *database) write(transaction func() error) error {
	return db.run(&db.writeBegan, db.path, transaction)
}

// run times a write to a file, and stops the node if it fails.
func (db *database) run(began *atomic.Pointer[time.Time], path string, transaction func() error) error {
	now := time.Now()
	began.Store(&now)
	defer began.Store(nil)
	err := db.disk.faults.At("log.write")
	if err == nil {
		err = db.disk.err()
	}
	if err == nil {
		err = transaction()
	}
	if db.timed != nil {
		db.timed(time.Since(now))
	}
	if err != nil {
		return db.disk.fail(fmt.Errorf("cannot write %s: %w. Free or replace the disk, then start this node again", path, err))
	}
	return nil
}

// TimeWrites has f told how long each write takes. It must come before any other use.
func (s *Store) TimeWrites(f func(time.Duration)) { s.db.timed = f }

// Stalled returns how long the write in progress has taken so far.
func (s *Store) Stalled() (longest time.Duration) {
	for _, began := range [...]*time.Time{s.db.writeBegan.Load(), s.db.journalBegan.Load()} {
		if began != nil {
			longest = max(longest, time.Since(*began))
		}
	}
	return longest
}

// read fetches an entry as it is stored.
func (db *database) read(index uint64, entry *raft.Log) error {
	return guarded(func() error { return db.bolt.GetLog(index, entry) })
}

// guarded turns the ways in which bolt crashes on a damaged file into errors.
func guarded(f func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("its structure is broken (%v)", cause)
		}
	}()
	return f()
}
