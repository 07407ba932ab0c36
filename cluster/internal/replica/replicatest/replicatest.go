// Package replicatest makes replicas and operations for the tests of other packages.
package replicatest

import (
	"bytes"
	"log/slog"
	"testing"

	"github.com/zraft/zraft/cluster/internal/events"
	"github.com/zraft/zraft/cluster/internal/replica"
	"github.com/zraft/zraft/cluster/internal/shardmap"
	"github.com/zraft/zraft/fsm"
)

// New returns an empty replica. Whatever would stop its node fails the test.
func New(t *testing.T) *replica.Replica {
	return replica.New(t.Context(), replica.Config{
		Log: slog.New(slog.DiscardHandler), Events: new(events.Log),
		LevelReached: func(fsm.Level) {}, RecordChanged: func(shardmap.Record) {}, Published: func(uint64, []fsm.Message) {},
		Contradicted: func(index uint64) { t.Errorf("entry %d is contradicted", index) }, Fatal: func(err error) { t.Error(err) },
	})
}

// Ops encodes commands whose arguments are parted by spaces.
func Ops(commands ...string) (ops []byte) {
	for _, command := range commands {
		ops = fsm.Op{Args: bytes.Fields([]byte(command))}.Append(ops)
	}
	return ops
}
