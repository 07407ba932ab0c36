package admission

import (
	"errors"
	"testing"

	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/server/internal/servertest"
)

type facts struct {
	level fsm.Level
	bytes int
}

// A lagging node knows the leader's facts only after a sync.
type lagging struct {
	local, leader facts
	deletes       int // bytes that the writes in the pipeline will free
	sharded       bool
	syncs         int
}

var errVetted = errors.New("ERR too much work")

func (l *lagging) Bytes() int                   { return l.local.bytes }
func (l *lagging) Vet([]byte, fsm.Limits) error { return errVetted }
func (l *lagging) Writes() bool                 { return l.deletes > 0 }
func (l *lagging) Flush()                       { l.leader.bytes, l.deletes = l.leader.bytes-l.deletes, 0 }

func (l *lagging) gate() *Gate {
	return NewGate(Config{
		Limits: fsm.Limits{Memory: 100}, Replica: l, Pipeline: l,
		Level: func() fsm.Level { return l.local.level }, Sharded: func() bool { return l.sharded },
		Sync: func() error {
			l.local, l.syncs = l.leader, l.syncs+1
			return nil
		},
	})
}

func checkLevel(g *Gate, line string) error {
	args := servertest.Args(line)
	return g.CheckLevel(command.Named(string(args[0])), args)
}

func TestALevelIsConfirmedOnceForEachGroup(t *testing.T) {
	node := &lagging{local: facts{level: 1}, leader: facts{level: 1}}
	g := node.gate()
	if checkLevel(g, "get k") != nil || checkLevel(g, "lpop k") == nil || checkLevel(g, "lpop k") == nil || node.syncs != 1 {
		t.Errorf("the first level should refuse only LPOP, after one sync; there were %d", node.syncs)
	}
	if err := g.Vet(fsm.Op{}); !errors.Is(err, errVetted) {
		t.Errorf("at the first level, Vet gives %v", err)
	}
	node.leader.level = 2
	g.Reset()
	if err := errors.Join(checkLevel(g, "lpop k"), g.Vet(fsm.Op{})); err != nil {
		t.Errorf("after the level has risen: %v", err)
	}
}

func TestOnlyAReplicaThatHasCaughtUpRefusesForMemory(t *testing.T) {
	for name, node := range map[string]*lagging{
		"at the limit": {local: facts{bytes: 100}, leader: facts{bytes: 200}},
		"behind":       {local: facts{bytes: 200}, leader: facts{bytes: 50}},
		"sharded":      {local: facts{bytes: 200}, leader: facts{bytes: 200}, sharded: true},
	} {
		if err := node.gate().CheckRoom(); err != nil {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestARefusalStandsUntilTheClientWrites(t *testing.T) {
	node := &lagging{local: facts{bytes: 200}, leader: facts{bytes: 200}}
	g := node.gate()
	for range 3 {
		if err := g.CheckRoom(); !errors.Is(err, fsm.ErrOutOfMemory) || node.syncs != 1 {
			t.Fatalf("got %v after %d syncs", err, node.syncs)
		}
	}
	node.deletes = 150
	if err := g.CheckRoom(); err != nil {
		t.Errorf("after a deletion in the same pipeline: %v", err)
	}
}
