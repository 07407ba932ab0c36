// Package admin answers the subcommands of ZRAFT, on which the operator's commands are built.
//
// It keeps what an operator's connection has in progress: a backup that is being read, and
// the shard that uploads and restores go to. A backup is produced only as fast as it is
// read, and stops when its connection is reset or closed.
package admin

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/placement"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/internal/slot"
)

// A Node is the part of a cluster.Node that operators act on.
type Node interface {
	Status() cluster.Status
	Overview(context.Context) cluster.Overview
	Digest() (index uint64, digest string, err error)
	Verify(context.Context) (cluster.Verification, error)
	Transfer(ctx context.Context, to string) (string, error)
	Remove(ctx context.Context, name string) (string, error)
	Snapshot(context.Context) error
	PlanRecovery(context.Context) (cluster.Recovery, error)
	RiskSplitBrain() error
}

// Placement is the part of a shard.Router that has the rules of placement.
type Placement interface {
	Rules(slot int) (*placement.Rules, error)
	Together(placement.Edit) error
}

// Config is what all operators of one node share.
type Config struct {
	Node        Node
	Placement   Placement
	WriteBackup func(io.Writer) error // writes a backup of all shards
	Restart     func()                // recovers the node as a cluster of one; nil if it must be stopped for that
}

// An Operator answers one connection. One goroutine uses it.
type Operator struct {
	*Config
	backup io.ReadCloser // nil unless one is being read
	slot   *int          // nil unless ZRAFT SHARD has chosen one
}

// withCode gives an error from the cluster a Redis error code, unless it has one.
func withCode(err error) error {
	if errors.Is(err, cluster.ErrUnavailable) || errors.Is(err, cluster.ErrUncertain) {
		return err
	}
	return fmt.Errorf("ERR %w", err)
}

func writeText(w *resp.Writer, text string, err error) error {
	if err != nil {
		return withCode(err)
	}
	w.String(text)
	return nil
}

func writeJSON[T cluster.Overview | cluster.Verification | cluster.Recovery | cluster.Status | *placement.Rules](w *resp.Writer, value T, err error) error {
	if err != nil {
		return withCode(err)
	}
	text, err := json.Marshal(value)
	return writeText(w, string(text), err)
}

// Status answers ZRAFT STATUS.
func (o *Operator) Status(w *resp.Writer, _ [][]byte) error {
	return writeJSON(w, o.Node.Overview(context.Background()), nil)
}

// Digest answers ZRAFT DIGEST.
func (o *Operator) Digest(w *resp.Writer, _ [][]byte) error {
	index, sum, err := o.Node.Digest()
	if err != nil {
		return withCode(err)
	}
	w.Array(2)
	w.Int64(int64(index))
	w.String(sum)
	return nil
}

// Verify answers ZRAFT VERIFY.
func (o *Operator) Verify(w *resp.Writer, _ [][]byte) error {
	result, err := o.Node.Verify(context.Background())
	return writeJSON(w, result, err)
}

// Transfer answers ZRAFT TRANSFER.
func (o *Operator) Transfer(w *resp.Writer, args [][]byte) error {
	if len(args) > 2 {
		return command.ErrSyntax
	}
	leader, err := o.Node.Transfer(context.Background(), string(bytes.Join(args[1:], nil)))
	return writeText(w, leader, err)
}

// Remove answers ZRAFT REMOVE.
func (o *Operator) Remove(w *resp.Writer, args [][]byte) error {
	addr, err := o.Node.Remove(context.Background(), string(args[1]))
	return writeText(w, addr, err)
}

// Snapshot answers ZRAFT SNAPSHOT.
func (o *Operator) Snapshot(w *resp.Writer, _ [][]byte) error {
	err := o.Node.Snapshot(context.Background())
	return writeJSON(w, o.Node.Status(), err)
}

// Recover answers ZRAFT RECOVER. It restarts the node only if the recovery could be planned.
func (o *Operator) Recover(w *resp.Writer, args [][]byte) error {
	now := len(args) == 2 && command.Is(args[1], "now")
	switch {
	case len(args) == 2 && command.Is(args[1], "risksplitbrain"):
		return writeJSON(w, o.Node.Status(), o.Node.RiskSplitBrain())
	case len(args) > 1 && !now:
		return command.ErrSyntax
	case o.Restart == nil:
		return errors.New("ERR this node can only be recovered while it is stopped")
	}
	plan, err := o.Node.PlanRecovery(context.Background())
	if err == nil && now {
		o.Restart()
	}
	return writeJSON(w, plan, err)
}

// Rules answers ZRAFT RULES.
func (o *Operator) Rules(w *resp.Writer, args [][]byte) (err error) {
	var at int64
	if len(args) > 2 {
		return command.ErrSyntax
	} else if len(args) == 2 {
		if at, err = command.IntBetween(args[1], 0, slot.Count-1); err != nil {
			return err
		}
	}
	rules, err := o.Placement.Rules(int(at))
	return writeJSON(w, cmp.Or(rules, new(placement.Rules)), err)
}

// Together answers ZRAFT TOGETHER.
func (o *Operator) Together(w *resp.Writer, args [][]byte) error {
	var words []string
	for _, arg := range args[1:] {
		words = append(words, string(arg))
	}
	edit, err := placement.ParseEdit(words)
	if err != nil {
		return withCode(err)
	} else if err = o.Placement.Together(edit); err == nil {
		w.Status("OK")
	}
	return err
}

const backupPieceBytes = 1 << 20

// Backup answers ZRAFT BACKUP with the next piece of a backup, and with null at its end.
func (o *Operator) Backup(w *resp.Writer, _ [][]byte) error {
	if o.backup == nil {
		r, dst := io.Pipe()
		go func() { dst.CloseWithError(o.WriteBackup(dst)) }()
		o.backup = r
	}
	var piece bytes.Buffer
	switch n, err := io.CopyN(&piece, o.backup, backupPieceBytes); {
	case err != nil && !errors.Is(err, io.EOF):
		o.endBackup()
		return withCode(err)
	case n == 0:
		o.endBackup()
		w.Null()
	default:
		w.Bulk(piece.Bytes())
	}
	return nil
}

func (o *Operator) endBackup() {
	if o.backup != nil {
		_ = o.backup.Close()
		o.backup = nil
	}
}

// Shard answers ZRAFT SHARD.
func (o *Operator) Shard(w *resp.Writer, args [][]byte) error {
	if command.Is(args[1], "all") {
		o.slot = nil
	} else if n, err := command.IntBetween(args[1], 0, slot.Count-1); err == nil {
		o.slot = new(int(n))
	} else {
		return err
	}
	w.Status("OK")
	return nil
}

// ChosenSlot returns the slot that ZRAFT SHARD has chosen, or nil for all shards.
func (o *Operator) ChosenSlot() *int { return o.slot }

// Reset stops any backup, and forgets the chosen shard.
func (o *Operator) Reset() {
	o.endBackup()
	o.slot = nil
}
