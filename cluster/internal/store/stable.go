package store

import (
	"crypto/rand"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"sync"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/shardmap"
	"github.com/zraft/zraft/internal/wire"
)

// An Identity says who a node is. It lives in the same file as the log, so a
// node that loses its log also loses its name, and with it its vote.
type Identity struct {
	Node     raft.ServerID      `json:"node"`
	Cluster  string             `json:"cluster"` // empty until the node has one
	Founders raft.Configuration `json:"founders"`
	Level    uint8              `json:"level,omitempty"` // of the cluster, once that is above 1
	Place    shardmap.Place     `json:"place,omitzero"`
}

// NewID returns a random name for a node or a cluster.
func NewID() string {
	id := make([]byte, 8)
	rand.Read(id)
	return hex.EncodeToString(id)
}

// The keys that hashicorp/raft uses.
const (
	keyTerm      = "CurrentTerm"
	keyVoteTerm  = "LastVoteTerm"
	keyCandidate = "LastVoteCand"
)

const (
	stableKey     = "node"
	stableVersion = 1
)

type stableRecord struct {
	Identity
	Term      uint64 `json:"term"`
	VoteTerm  uint64 `json:"voteTerm"`
	Candidate []byte `json:"candidate"`
	// Recovering is set from a recovery's new cluster ID until the log has the entry that goes with it.
	Recovering bool `json:"recovering,omitempty"`
}

// Stable implements raft.StableStore with one checksummed record.
type Stable struct {
	db *database

	mu       sync.Mutex
	record   stableRecord
	voteTerm uint64 // set, but not stored until its candidate is known
}

func initStable(db *database) error {
	return (&Stable{db: db}).setIdentity(Identity{Node: raft.ServerID(NewID())})
}

func openStable(db *database) (*Stable, error) {
	s := &Stable{db: db}
	err := guarded(func() error {
		value, err := db.bolt.Get([]byte(stableKey))
		if err != nil {
			return err
		}
		if value, err = wire.Unseal(value); err != nil {
			return err
		}
		if len(value) == 0 || value[0] != stableVersion {
			return errors.New("unknown version")
		}
		return json.Unmarshal(value[1:], &s.record)
	})
	if err != nil {
		return nil, db.damaged(fmt.Errorf("the node's record: %w", err))
	}
	return s, nil
}

func (s *Stable) current() stableRecord {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.record
}

func (s *Stable) update(change func(*stableRecord)) error {
	s.db.writing.Lock()
	defer s.db.writing.Unlock()
	record := s.current()
	change(&record)
	value, err := json.Marshal(record)
	if err != nil {
		return err
	}
	value = wire.Seal(append([]byte{stableVersion}, value...))
	if err := s.db.write(func() error { return s.db.bolt.Set([]byte(stableKey), value) }); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.record = record
	return nil
}

// Identity returns who this node is.
func (s *Stable) Identity() Identity { return s.current().Identity }

// SetPlace records the node's cluster ID and its place among the shards, in one write.
func (s *Stable) SetPlace(cluster string, place shardmap.Place) error {
	return s.update(func(r *stableRecord) { r.Cluster, r.Place = cluster, place })
}

func (s *Stable) setIdentity(id Identity) error {
	return s.update(func(r *stableRecord) { r.Identity = id })
}

// SetUint64 implements raft.StableStore. Raft records a vote in two calls, the
// term and then the candidate. Both are stored with the second, because a crash
// between them would hand the new term's vote to the old candidate.
func (s *Stable) SetUint64(key []byte, value uint64) error {
	switch string(key) {
	case keyTerm:
		return s.update(func(r *stableRecord) { r.Term = value })
	case keyVoteTerm:
		s.voteTerm = value
		return nil
	}
	return unknownKey(key)
}

// Set implements raft.StableStore.
func (s *Stable) Set(key, value []byte) error {
	if string(key) != keyCandidate {
		return unknownKey(key)
	}
	return s.update(func(r *stableRecord) { r.VoteTerm, r.Candidate = s.voteTerm, value })
}

// GetUint64 implements raft.StableStore.
func (s *Stable) GetUint64(key []byte) (uint64, error) {
	switch string(key) {
	case keyTerm:
		return s.current().Term, nil
	case keyVoteTerm:
		return s.current().VoteTerm, nil
	}
	return 0, unknownKey(key)
}

// Get implements raft.StableStore.
func (s *Stable) Get(key []byte) ([]byte, error) {
	if string(key) != keyCandidate {
		return nil, unknownKey(key)
	}
	return s.current().Candidate, nil
}

func unknownKey(key []byte) error { return fmt.Errorf("raft uses the unknown key %q", key) }
