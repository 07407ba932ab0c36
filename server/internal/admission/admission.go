// Package admission refuses commands before they reach the log: those that need a higher
// level than the cluster has, and those that would grow data that is over the memory limit.
//
// Limits travel with each request, and the state machine keeps to them, so a refusal here
// mostly saves it work. The local replica may lag, so nothing is refused until the replica
// has caught up. Commands that arrived together share that wait where they can.
package admission

import (
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/command"
)

// A Replica is this node's copy of the data.
type Replica interface {
	Bytes() int
	Vet(ops []byte, limits fsm.Limits) error
}

// A Pipeline is the connection's earlier commands, which have yet to run.
type Pipeline interface {
	Writes() bool
	Flush()
}

// Config connects a Gate to its node and its connection.
type Config struct {
	Limits   fsm.Limits
	Replica  Replica
	Pipeline Pipeline
	Level    func() fsm.Level // of the cluster, as far as this node knows
	Sharded  func() bool
	Sync     func() error // brings the replica up to date
}

// A Gate admits the commands of one connection. One goroutine uses it.
type Gate struct {
	cfg    Config
	level  fsm.Level // when last looked at
	synced bool      // the level has been confirmed since Reset
	noRoom error     // the verdict on growing writes since Reset
}

// NewGate returns a Gate.
func NewGate(cfg Config) *Gate { return &Gate{cfg: cfg} }

// Reset must follow each group of commands that arrived together.
func (g *Gate) Reset() { g.synced, g.noRoom = false, nil }

// CheckLevel refuses a command that some members might not know.
func (g *Gate) CheckLevel(cmd *command.Spec, args [][]byte) error {
	if g.level == fsm.MaxLevel {
		return nil
	}
	if g.level = g.cfg.Level(); g.level.Allows(cmd, args) != nil && !g.synced {
		if err := g.cfg.Sync(); err != nil {
			return err
		}
		g.level, g.synced = g.cfg.Level(), true
	}
	return g.level.Allows(cmd, args)
}

// CheckRoom says whether there is room for a command that can use more memory. The writes
// before it may make room, so they run first.
func (g *Gate) CheckRoom() error {
	if !g.overLimit() {
		return nil
	}
	if g.noRoom != nil && !g.cfg.Pipeline.Writes() {
		return g.noRoom
	}
	g.cfg.Pipeline.Flush()
	if g.noRoom = nil; g.overLimit() {
		if g.noRoom = g.cfg.Sync(); g.noRoom == nil && g.overLimit() {
			g.noRoom = fsm.ErrOutOfMemory
		}
	}
	return g.noRoom
}

// overLimit is false with several shards, since only the one that has a command's key can tell.
func (g *Gate) overLimit() bool {
	limit := g.cfg.Limits.Memory
	return limit > 0 && int64(g.cfg.Replica.Bytes()) > limit && !g.cfg.Sharded()
}

// Vet stands in for the limits at the first level, whose entries carry none. It judges operations
// by the replica, once earlier commands have run. CheckLevel must have seen their command.
func (g *Gate) Vet(ops ...fsm.Op) error {
	if g.level != fsm.FirstLevel {
		return nil
	}
	g.cfg.Pipeline.Flush()
	if err := g.cfg.Sync(); err != nil {
		return err
	}
	var encoded []byte
	for _, op := range ops {
		encoded = op.Append(encoded)
	}
	return g.cfg.Replica.Vet(encoded, g.cfg.Limits)
}
