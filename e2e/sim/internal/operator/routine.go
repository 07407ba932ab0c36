//go:build faults

package operator

import (
	"context"
	"strings"
	"time"

	"github.com/zraft/zraft/e2e/sim/internal/deployment"
	"github.com/zraft/zraft/internal/operate"
)

// routines each check first what the runbook has the operator check, and do nothing if that fails.
var routines = []recipe{
	(*Operator).transfer, (*Operator).takeSnapshot, (*Operator).compareReplicas, (*Operator).restartNode,
	(*Operator).replaceDisk, (*Operator).damageFile, (*Operator).removeMember, (*Operator).moveNode,
	(*Operator).backUp, (*Operator).backUp, (*Operator).restoreAll, (*Operator).readCopy,
	(*Operator).changeRule, (*Operator).changeRule, (*Operator).changeRule,
}

// grow lets the level rise, and adds shards. Some of their splits meet an emergency.
func (o *Operator) grow() {
	defer o.raiseLevel()
	for o.pause(2 * o.Duration / time.Duration(o.MaxShards+1)) {
		if o.OneIn(2) {
			o.raiseLevel()
		}
		if len(o.Groups) == o.MaxShards || o.exclusive || !o.Trouble.Allowed() {
			continue
		}
		o.AddGroup(deployment.Pick(o.Rand, 1, 1, 1, 2, 3, 3, 3, 3, 3, 5), deployment.Pick(o.Rand, 0, 0, 0, 0, 1))
		added := o.Groups[len(o.Groups)-1]
		if o.begin("add a shard", added); len(o.emergencies) > 0 && o.OneIn(2) {
			o.working.Go(func() { o.interruptSplit(added) })
		}
	}
}

func (o *Operator) interruptSplit(added *deployment.Group) {
	if o.AwaitSplitPoint(o.Timeouts(30)) != nil {
		time.Sleep(deployment.Pick(o.Rand, 0, o.UpTo(4*(o.BetweenShards+o.DiskLatency))))
		o.declare(deployment.Pick(o.Rand, o.emergencies...), deployment.Pick(o.Rand, o.shard(added), o.anyShard()))
	}
}

// raiseLevel restarts the nodes that hold the level, without that flag.
func (o *Operator) raiseLevel() {
	if g := o.Groups[0]; g.Machines[0].HoldLevel {
		o.begin("raise the level", g)
		for _, m := range g.Machines {
			o.awaitTroubleAllowed()
			m.HoldLevel = false
			m.Restart()
		}
	}
}

func (o *Operator) anyNode(s *shard) *deployment.Machine {
	return deployment.Pick(o.Rand, s.Machines...)
}

func (o *Operator) transfer(s *shard) {
	_ = o.tryTransfer(s, deployment.Pick(o.Rand, "", o.anyNode(s).RaftAddr()))
}

func (o *Operator) tryTransfer(s *shard, to string) error {
	o.begin("transfer", s)
	return o.zraft("transfer", o.anyNode(s), func(ctx context.Context, c *operate.Client) error { return c.Transfer(ctx, to) })
}

func (o *Operator) takeSnapshot(s *shard) {
	o.begin("snapshot", s)
	_ = o.zraft("snapshot", o.anyNode(s), snapshot)
}

func (o *Operator) compareReplicas(s *shard) {
	o.begin("verify", s)
	if err := o.zraft("verify", o.anyNode(s), verify); err != nil && strings.Contains(err.Error(), "differ") {
		o.Fail("zraft verify: %v", err)
	}
}

func (o *Operator) restartNode(s *shard) {
	o.begin("restart", s)
	o.anyNode(s).Restart()
}

// changeMember runs a recipe on one node of a whole shard, and then waits for the shard to be whole
// again. The recipe is to stop at once if its argument reports a disaster.
func (o *Operator) changeMember(name string, s *shard, m *deployment.Machine, change func(disaster func() bool)) {
	if !s.Whole() || s.busy || s.emergency {
		return
	}
	o.begin(name, m)
	before := s.disasters
	disaster := func() bool { return s.disasters != before }
	s.busy = true
	change(disaster)
	o.Await(m.Name+" to rejoin", func() bool { return disaster() || s.Whole() })
	s.busy = false
}

// canSpare reports whether a shard keeps its majority without a node.
func (s *shard) canSpare(m *deployment.Machine) bool { return m.NonVoter || len(s.Voters) >= 3 }

// replaceDisk is "A disk is lost, or a file is damaged".
func (o *Operator) replaceDisk(s *shard) {
	if m := o.anyNode(s); s.canSpare(m) {
		o.changeMember("replace a disk", s, m, func(func() bool) { m.Wipe() })
	}
}

// damageFile flips a bit. The node must either stop, or go on as if nothing had happened.
func (o *Operator) damageFile(s *shard) {
	m := o.anyNode(s)
	if !s.canSpare(m) {
		return
	}
	flip := func(except ...string) {
		where, err := m.Disk.FlipBit(except...)
		o.Must(err)
		o.Note("the disk of %s flips %s", m, where)
	}
	o.changeMember("replace a damaged file", s, m, func(disaster func() bool) {
		s.damaged, o.mayExit[m] = m, true
		if o.OneIn(2) {
			m.ChangeDisk("to be damaged", func() { flip() })
		} else {
			flip("raft.db") // which bolt has mapped, so that damage there may crash the whole simulator
		}
		time.Sleep(o.UpTo(o.Timeouts(20)))
		if o.awaitTroubleAllowed(); !disaster() {
			m.Restart()
		}
		o.Await("the other nodes to be ready", func() bool {
			return disaster() || o.Trouble.Allowed() && deployment.All(s.Machines, func(other *deployment.Machine) bool {
				return other.Ready() || other == m && m.Exit != nil
			})
		})
		if !disaster() {
			if m.Exit != nil && !strings.Contains(m.Exit.Error(), m.Disk.Dir()) {
				o.Fail("%s has a damaged file, and stops without naming it: %v", m, m.Exit)
			}
			s.damaged, o.mayExit[m] = nil, false
			m.Wipe()
		}
	})
}

func (o *Operator) removeMember(s *shard) {
	m := o.anyNode(s)
	o.changeMember("remove a member", s, m, func(func() bool) {
		if o.zraft("member remove", o.anyNode(s), func(ctx context.Context, c *operate.Client) error { return c.Remove(ctx, m.RaftAddr()) }) != nil {
			time.Sleep(o.Timeouts(12) + o.RequestTimeout) // by when it has happened, or never will
		}
	})
}

// moveNode gives a node another address. Other shards find it through the rest of its group.
func (o *Operator) moveNode(s *shard) {
	if m := o.anyNode(s); s.canSpare(m) && o.idle() && o.open == 0 {
		o.changeMember("move a node", s, m, func(func() bool) { m.Move() })
	}
}
