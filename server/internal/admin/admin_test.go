package admin

import (
	"context"
	"errors"
	"io"
	"testing"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/server/internal/servertest"
)

// A survivor is a node that can be recovered, unless it has an error.
type survivor struct {
	Node
	err error
}

func (s *survivor) PlanRecovery(context.Context) (cluster.Recovery, error) {
	return cluster.Recovery{Cluster: "old", LastIndex: 7}, s.err
}

func (s *survivor) Remove(context.Context, string) (string, error) { return "", cluster.ErrUncertain }

func TestOnlyAPlannedRecoveryRestartsTheNode(t *testing.T) {
	node, restarts := &survivor{err: errors.New("the cluster has a leader")}, 0
	o := Operator{Config: &Config{Node: node, Restart: func() { restarts++ }}}
	handlers := servertest.Handlers{"recover": o.Recover, "remove": o.Remove}
	handlers.Converse(t, `
> recover now
ERR the cluster has a leader
> remove n1
UNCERTAIN …
`)
	node.err = nil
	handlers.Converse(t, `
> recover
"{…lastIndex…7}"
> recover later
ERR syntax error
> recover NOW
"{…lastIndex…7}"
`)
	if restarts != 1 {
		t.Errorf("the node restarted %d times, want once", restarts)
	}
}

func TestABackupEndsWithNullOrItsError(t *testing.T) {
	results := make(chan error, 2)
	results <- nil
	results <- errors.New("the disk failed")
	o := Operator{Config: &Config{WriteBackup: func(w io.Writer) error {
		_, _ = io.WriteString(w, "data")
		return <-results
	}}}
	servertest.Handlers{"backup": o.Backup}.Converse(t, `
> backup
"data"
> backup
nil
> backup
ERR the disk failed
`)
}

func TestAResetStopsTheBackupAndForgetsTheShard(t *testing.T) {
	stopped := make(chan error)
	o := Operator{Config: &Config{WriteBackup: func(w io.Writer) error {
		_, err := w.Write(make([]byte, 2*backupPieceBytes))
		stopped <- err
		return err
	}}}
	var w resp.Writer
	if err := errors.Join(o.Backup(&w, nil), o.Shard(&w, servertest.Args("shard 12"))); err != nil || *o.ChosenSlot() != 12 {
		t.Fatal(err)
	}
	o.Reset()
	if err := <-stopped; !errors.Is(err, io.ErrClosedPipe) || o.ChosenSlot() != nil {
		t.Errorf("the backup ended with %v, and the slot is %v", err, o.ChosenSlot())
	}
}
