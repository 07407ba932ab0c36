//go:build faults

package operator

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/e2e/sim/internal/deployment"
	"github.com/zraft/zraft/internal/operate"
	"github.com/zraft/zraft/internal/slot"
)

// loseMajority is "A majority is lost for good". The survivor may have been down for some time.
func (o *Operator) loseMajority(s *shard) {
	survivors := []*deployment.Machine{deployment.Pick(o.Rand, o.anyNode(s), o.anyNode(s), cmp.Or(s.Leader(), o.anyNode(s)))}
	if rival := o.anyNode(s); rival != survivors[0] && o.OneIn(4) {
		survivors = append(survivors, rival)
	}
	stale := o.Rand.IntN(5) < 2
	if stale {
		o.keepDown(survivors[0])
	}
	if o.exclusive || !o.Trouble.Allowed() || slices.Contains(survivors, s.damaged) || o.mayKnowNoShards(s, survivors) && !o.excludeOthers() {
		if stale {
			survivors[0].Release()
		}
		return
	}
	o.begin("recover a survivor", survivors[0])
	if m := survivors[0]; len(survivors) == 1 && !stale && o.canRecoverOnline(s, m) && !o.OneIn(4) {
		o.strike(s, m)
		o.mayLose(s, m.Furthest())
		o.recoverOnline(s, m)
	} else {
		o.strike(s)
		for _, m := range survivors {
			o.mayLose(s, m.Furthest())
		}
		survivors = slices.DeleteFunc(survivors, func(m *deployment.Machine) bool { return !o.recoverOffline(m) })
	}
	o.carryOn(s, survivors)
}

// canRecoverOnline reports whether a node would be left without a majority, and could start at any moment.
// A leader of two voters may yet replace the other.
func (o *Operator) canRecoverOnline(s *shard, m *deployment.Machine) bool {
	return !m.NonVoter && len(s.Voters) > 2 && !s.busy && s.Whole() && !o.mayKnowNoShards(s, []*deployment.Machine{m})
}

// keepDown holds a node for a while, and if there is a split meanwhile, perhaps only until that. The
// node may be cut off first, so that its log ends with entries that no other has.
func (o *Operator) keepDown(m *deployment.Machine) {
	if o.OneIn(2) {
		o.Note("%s is cut off", m)
		for _, other := range o.Machines {
			o.Network.Block(m.Name, other.Name, o.Timeouts(2))
		}
		o.Trouble.Lasts(o.Timeouts(2))
		time.Sleep(o.ElectionTimeout)
		m.ResetConnections(1)
	}
	d := o.Timeouts(1 + o.Rand.IntN(40))
	m.Hold("for long")
	o.Trouble.Lasts(d)
	o.Points.Await(deployment.Pick(o.Rand, "split.heard", "split.settled", "none"), d)
	time.Sleep(deployment.Pick(o.Rand, 0, o.UpTo(o.Timeouts(10))))
}

// mayKnowNoShards reports whether there may be shards that a survivor has never heard of.
func (o *Operator) mayKnowNoShards(s *shard, survivors []*deployment.Machine) bool {
	return s.First && slices.ContainsFunc(survivors, func(m *deployment.Machine) bool {
		return m.Furthest() == nil || m.Furthest().Slots() == slot.All && len(o.Groups) > 1
	})
}

// recoverOnline runs "zraft recover --addr" until the node has been recovered. The lost nodes may be
// back already, with empty disks, as they would be in Kubernetes.
func (o *Operator) recoverOnline(s *shard, m *deployment.Machine) {
	o.begin("recover online", m)
	lost := ""
	o.Await(m.Name+" to run", func() bool {
		lost = m.Status().Cluster
		return lost != ""
	})
	if o.OneIn(2) {
		for _, other := range s.Machines {
			if other != m {
				o.startEmpty(other)
			}
		}
		s.replaced = lost
	}
	o.Await("zraft recover to recover "+m.Name, func() bool {
		err, now := o.recoverThrough(m, false), m.Status()
		if err == nil && now.Cluster == lost {
			o.Fail("zraft recover succeeds, and %s is still of its old cluster", m)
		}
		return now.Cluster != "" && now.Cluster != lost
	})
}

// recoverOffline runs "zraft recover --data-dir", and reports whether the node has what that needs.
func (o *Operator) recoverOffline(m *deployment.Machine) bool {
	for {
		m.Hold("to be recovered")
		_, err := m.Recover(cluster.RecoveryOptions{})
		switch {
		case err == nil:
			return true
		case strings.Contains(err.Error(), "start it once"):
			m.Release()
			o.Await(m.Name+" to start once", func() bool { return m.Status().Term > 0 })
		case !o.holdsItsShard(m) && mentions(err.Error(), "not a zraft data directory", "holds no data", "has yet to become a shard", "start all nodes of the shard empty"):
			return false
		default:
			o.Fail("the recovery of %s fails: %v", m, err)
		}
	}
}

// holdsItsShard reports whether a machine has applied an entry of its group's own.
func (o *Operator) holdsItsShard(m *deployment.Machine) bool {
	first, served := o.owners.FirstSlot(m.Group)
	return served && m.Furthest() != nil && m.Furthest().Slots().First == first
}

func mentions(message string, texts ...string) bool {
	return slices.ContainsFunc(texts, func(text string) bool { return strings.Contains(message, text) })
}

// carryOn starts survivors that have been recovered, and when one serves, the shard's other nodes.
func (o *Operator) carryOn(s *shard, survivors []*deployment.Machine) {
	// These are the cases in which docs/guarantees.md wants nodes to reach each other.
	ignorant := o.mayKnowNoShards(s, survivors)
	judged := o.open == 1 && slices.ContainsFunc(o.Groups, func(g *deployment.Group) bool { return g != s.Group && o.hasServed(g) })
	endCalm := func() {}
	if ignorant || len(survivors) > 1 && (!judged || !o.excludeOthers()) || slices.ContainsFunc(survivors, func(m *deployment.Machine) bool { return m.NonVoter }) {
		endCalm = o.Calm()
	}
	for _, m := range survivors {
		usual := m.ShardOf
		if ignorant && m.NonVoter {
			m.ShardOf = o.otherShards()
		}
		defer func() { m.ShardOf = usual }()
		m.Release()
	}
	if len(survivors) > 0 && o.OneIn(3) { // as soon as a survivor runs, and not only once it serves
		o.Await("a survivor to run", func() bool { return survivors[0].Node() != nil })
		o.startEmpty(s.held()...)
	}
	winner := o.awaitTakeover(survivors)
	if winner == nil {
		endCalm()
		o.strike(s)
		o.replaceShard(s)
		return
	}
	lost := slices.DeleteFunc(s.held(), func(m *deployment.Machine) bool { return slices.Contains(survivors, m) })
	if !ignorant || winner.Status().Shards > 1 { // or else those that know of a split would take the shard back
		o.bringBack(winner, o.drawReturning(lost))
	}
	for _, m := range survivors {
		if m != winner {
			m.Hold("as another survivor serves")
		}
	}
	o.startEmpty(s.held()...)
	if winner.NonVoter {
		o.Await("a voter to join", func() bool { return slices.ContainsFunc(s.Voters, (*deployment.Machine).Ready) })
	}
	endCalm()
}

func (s *shard) held() []*deployment.Machine {
	return slices.DeleteFunc(slices.Clone(s.Machines), func(m *deployment.Machine) bool { return !m.Held() })
}

func (o *Operator) startEmpty(machines ...*deployment.Machine) {
	for _, m := range machines {
		o.mayExit[m] = false
		m.Wipe()
		m.Release()
	}
}

// awaitTakeover is "If the survivor does not become ready". It returns the survivor that serves, or
// nil if none has the shard's data.
func (o *Operator) awaitTakeover(survivors []*deployment.Machine) (winner *deployment.Machine) {
	rivals := len(survivors) > 1
	o.Await("a survivor to serve", func() bool {
		for _, m := range survivors {
			status := m.Status()
			switch index, skips := advised(skipAdvice, status.Problem); {
			case status.Takeover == "" && (status.Role == "leader" || status.Ready):
				winner = m
			case skips:
				o.begin("skip a split", m)
				o.recoverAgain(m, cluster.RecoveryOptions{Skip: []uint64{uint64(index)}})
			case strings.Contains(status.Problem, "but its log is that of") && !o.holdsItsShard(m),
				len(survivors) > 1 && mentions(status.Problem, "comes first", "recovery is refused"):
				m.Hold("as it is not to serve")
				survivors = slices.DeleteFunc(slices.Clone(survivors), func(other *deployment.Machine) bool { return other == m })
				return len(survivors) == 0
			case !rivals && strings.Contains(status.Problem, "--risk-split-brain") && o.knowsOfAllSplits(m) && o.OneIn(10):
				o.riskSplitBrain(m)
			case strings.Contains(status.Problem, "has no leader to agree") && o.OneIn(30): // which may be waiting to see that this one is lost
				o.startEmpty(o.shard(m.Group).held()...)
			case rivals && status.Takeover == cluster.TakeoverRefused: // for the sake of the one that has been stopped
				o.recoverAgain(m, cluster.RecoveryOptions{})
			}
		}
		return winner != nil || len(survivors) == 0
	})
	return winner
}

// knowsOfAllSplits reports whether a survivor has just the slots of its shard, and no split is under way.
func (o *Operator) knowsOfAllSplits(m *deployment.Machine) bool {
	slots := m.Status().Slots
	return deployment.All(o.Groups, o.hasServed) && o.owners.Owner(slots.First) == m.Group && o.owners.Owner(slots.End-1) == m.Group
}

func (o *Operator) riskSplitBrain(m *deployment.Machine) {
	if o.begin("risk a split brain", m); o.OneIn(2) {
		o.recoverAgain(m, cluster.RecoveryOptions{RiskSplitBrain: true})
	} else {
		_ = o.recoverThrough(m, true)
	}
}

// recoverThrough runs "zraft recover --addr".
func (o *Operator) recoverThrough(m *deployment.Machine, riskSplitBrain bool) error {
	return o.zraft("recover", m, func(ctx context.Context, c *operate.Client) error {
		return c.Recover(ctx, riskSplitBrain, func() error { return nil })
	})
}

func (o *Operator) recoverAgain(m *deployment.Machine, options cluster.RecoveryOptions) {
	m.Hold("to be recovered again")
	if _, err := m.Recover(options); err != nil {
		o.Fail("the second recovery of %s fails: %v", m, err)
	}
	m.Release()
}

// drawReturning sometimes picks lost nodes that are to come back with their data.
func (o *Operator) drawReturning(lost []*deployment.Machine) []*deployment.Machine {
	if o.Poison != nil || o.OneIn(2) {
		return nil
	}
	return slices.DeleteFunc(deployment.Some(o.Rand, 0.8, lost...), func(m *deployment.Machine) bool { return !o.holdsItsShard(m) })
}

// bringBack is "A node says that it is of an earlier generation". Each must say so, and stop.
func (o *Operator) bringBack(winner *deployment.Machine, lost []*deployment.Machine) {
	if len(lost) == 0 {
		return
	}
	o.begin("bring lost nodes back", winner.Group)
	if s := o.shard(winner.Group); s.disasters > 1 || 2*len(lost) >= len(s.Voters)-1 { // one voter may have been removed
		defer o.Calm()() // since nothing stops a majority that can reach no node of the present generation
	}
	for _, m := range lost {
		o.mayExit[m] = true
		m.Release()
	}
	o.Await("the lost nodes to stop", func() bool { return deployment.All(lost, func(m *deployment.Machine) bool { return m.Exit != nil }) })
	for _, m := range lost {
		if !strings.Contains(m.Exit.Error(), "earlier generation") {
			o.Fail("%s has come back, and says: %v", m, m.Exit)
		}
		m.Hold("as it has been replaced")
		o.mayExit[m], m.Exit = false, nil
	}
}
