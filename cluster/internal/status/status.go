// Package status is how nodes describe themselves to each other and to operators.
//
// These types travel as JSON between releases, and to programs. A field is never renamed or
// removed, and the zero value of a new one must suit a node whose release lacks it.
package status

import "github.com/zraft/zraft/fsm"

// Status is what one node says of itself.
type Status struct {
	ID      string `json:"id"`
	Addr    string `json:"addr"`
	Cluster string `json:"cluster"`
	Version string `json:"version"`

	Role     string `json:"role"` // leader, follower or candidate
	Loading  bool   `json:"loading"`
	Ready    bool   `json:"ready"`
	Leader   string `json:"leader"` // its address, or empty
	LeaderID string `json:"leaderId"`
	Term     uint64 `json:"term"`
	Voters   int    `json:"voters"`
	Members  int    `json:"members"`

	// Operations counts what this node's own clients have asked since it started.
	Operations uint64 `json:"operations"`

	CommitIndex   uint64 `json:"commitIndex"`
	AppliedIndex  uint64 `json:"appliedIndex"`
	FirstLogIndex uint64 `json:"firstLogIndex"`
	LastLogIndex  uint64 `json:"lastLogIndex"`
	LastLogTerm   uint64 `json:"lastLogTerm"`
	LogBytes      int64  `json:"logBytes"`
	SnapshotIndex uint64 `json:"snapshotIndex"`
	SnapshotBytes int64  `json:"snapshotBytes"`

	// A release that knows no levels leaves these zero.
	Level      fsm.Level `json:"level"`      // of the cluster, as far as this node knows
	MaxLevel   fsm.Level `json:"maxLevel"`   // of its release
	HoldsLevel bool      `json:"holdsLevel"` // it keeps the level from rising

	// A release that knows no shards leaves these zero.
	Shards    int       `json:"shards"` // that this node knows of
	Slots     fsm.Slots `json:"slots"`  // of its own
	Keys      int       `json:"keys"`
	DataBytes int       `json:"dataBytes"`
	CrossSlot uint64    `json:"crossSlot"`      // commands through this node that several shards refuse, or would
	Heir      bool      `json:"heir,omitempty"` // it is a node of a new shard, and only follows an old one until the split
	// Generation counts the groups that have had its shard. It is zero with one shard, and may be before level 3.
	Generation uint64 `json:"generation,omitempty"`
	// RulesVersion and RulesStamp identify its shard's rules of placement.
	RulesVersion uint64 `json:"rulesVersion,omitempty"`
	RulesStamp   uint64 `json:"rulesStamp,omitempty,string"`
	// Takeover is set while its group, after a recovery, has not been given its shard.
	Takeover Takeover `json:"takeover,omitempty"`

	Name       string `json:"name,omitempty"`
	ClientAddr string `json:"clientAddr,omitempty"`
	Problem    string `json:"problem,omitempty"`   // why it is not ready
	Dispute    string `json:"dispute,omitempty"`   // why it is in doubt which group has some shard
	SplitWait  string `json:"splitWait,omitempty"` // why a leader keeps a new shard waiting, if that is for the rules of placement
	Intent     Intent `json:"intent,omitempty"`
}

// An Intent is what a node is about to do.
type Intent string

// The intents.
const (
	Staying  Intent = ""
	Stopping Intent = "stopping" // it will be back, and may be gone at any moment
	Leaving  Intent = "leaving"  // it runs until it has been removed
)

// A Takeover is how far a group that was recovered or founded anew has come.
type Takeover string

// The states of a takeover, before it succeeds.
const (
	TakeoverPending Takeover = "pending"
	TakeoverRefused Takeover = "refused"
)

// A Member is a node of the cluster, as another finds it.
type Member struct {
	ID     string  `json:"id"`
	Addr   string  `json:"addr"`
	Voter  bool    `json:"voter"`
	Lag    *uint64 `json:"lag,omitempty"`    // committed entries that it has yet to apply, if Overview could tell
	Status *Status `json:"status,omitempty"` // nil if it did not answer
	Error  string  `json:"error,omitempty"`
}
