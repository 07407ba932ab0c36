//go:build faults

package operator

import (
	"fmt"
	"slices"
	"time"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/e2e/sim/internal/deployment"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/slot"
)

// emergencies each have a shard to themselves.
var emergencies = []recipe{
	(*Operator).loseMajority, (*Operator).loseMajority, (*Operator).loseMajority, (*Operator).loseAllDisks, (*Operator).loseTwoShards,
	(*Operator).loseMinority, (*Operator).recoverByMistake, (*Operator).skipEntry,
}

// declare follows an emergency's recipe now, unless something stands against that.
func (o *Operator) declare(r recipe, s *shard) {
	if s.emergency || o.exclusive || !o.Trouble.Allowed() || o.Ending() {
		return
	}
	s.emergency = true
	o.open++
	r(o, s)
	s.emergency = false
	if o.open--; o.open == 0 {
		o.exclusive = false
	}
}

// excludeOthers reports whether there is no other emergency, and if so keeps it that way until this one ends.
func (o *Operator) excludeOthers() bool {
	o.exclusive = o.exclusive || o.open == 1
	return o.open == 1
}

// strike stops a shard's nodes for good, all at one moment, but for those that are to run on.
func (o *Operator) strike(s *shard, but ...*deployment.Machine) {
	for _, m := range s.Machines {
		if o.mayExit[m] = false; !slices.Contains(but, m) {
			m.Hold("in the disaster")
		}
	}
	if s.damaged != nil {
		s.damaged.Wipe()
	}
	s.disasters, s.damaged, s.replaced = s.disasters+1, nil, ""
	s.setRefound(nil)
}

// mayLose allows the loss of the shard's writes, as far as a survivor's state lacks them.
func (o *Operator) mayLose(s *shard, survivor *fsm.State) {
	o.clients.Counters.MayLose(func(slot int) bool { return o.owners.Owner(slot) == s.Group }, survivor)
}

// loseTwoShards has an emergency begin in another shard at the same moment.
func (o *Operator) loseTwoShards(s *shard) {
	either := func() recipe {
		return deployment.Pick[recipe](o.Rand, (*Operator).loseMajority, (*Operator).loseMajority, (*Operator).loseAllDisks)
	}
	o.working.Go(func() { o.declare(either(), o.anyShard()) })
	either()(o, s)
}

// loseAllDisks is "A shard is down".
func (o *Operator) loseAllDisks(s *shard) {
	if !s.First || o.excludeOthers() {
		o.strike(s)
		o.replaceShard(s)
	}
}

// replaceShard starts all nodes of a shard empty. They take their keys again by themselves, or wait
// for --refound. For the first shard there must be no other emergency.
func (o *Operator) replaceShard(s *shard) {
	o.begin("lose all disks", s)
	o.mayLose(s, nil)
	first, served := o.owners.FirstSlot(s.Group)
	switch {
	case s.First && !slices.ContainsFunc(o.Groups[1:], o.hasServed):
		o.startNewCluster()
		return
	case !served:
		o.guessRefound(s)
		o.startEmpty(s.Machines...)
		return
	case o.OneIn(2), s.First && s.disasters > 1: // after which the others may know it by another address
		o.refound(s, first)
	case s.First: // whose nodes know that they are a shard only if the others reach them
		endCalm := o.Calm()
		go func() {
			o.Await("the first shard to ask for --refound", func() bool { return s.Machines[0].Refound != nil })
			endCalm()
		}()
	}
	s.lost = true
	o.startEmpty(s.Machines...)
	o.Await(s.String()+" to serve again", func() bool { return slices.ContainsFunc(s.Machines, (*deployment.Machine).Ready) })
	refounded := s.Machines[0].Refound != nil
	if s.lost = false; refounded {
		s.setRefound(nil)
		o.restoreShard(s)
	} else if !slices.ContainsFunc(s.Machines, func(m *deployment.Machine) bool { return m.Status().Term > firstTermAfterASplit }) {
		o.Fail("%s has come back empty by itself", s)
	}
}

// firstTermAfterASplit is below the term of any group that has taken its keys from another's log.
const firstTermAfterASplit = 1_000_000

// startNewCluster is for a cluster whose only shard is lost, with any groups that were to split it.
func (o *Operator) startNewCluster() {
	s := o.shard(o.Groups[0])
	o.begin("start a new cluster", s)
	for _, g := range o.Groups {
		o.strike(o.shard(g))
	}
	o.startEmpty(o.Machines...)
	o.Await("the new cluster to serve", func() bool { return slices.ContainsFunc(s.Machines, (*deployment.Machine).Ready) })
	o.restoreShard(s)
}

// guessRefound sometimes gives --refound to a second shard that "zraft status" shows, though it has never served.
func (o *Operator) guessRefound(s *shard) {
	if node := o.anyNode(o.shard(o.Groups[0])).Node(); node != nil && len(o.Groups) == 2 && len(node.Map().Shards) == 2 && o.OneIn(2) {
		o.refound(s, node.Map().Shards[1].Slots.First)
	}
}

func (o *Operator) hasServed(g *deployment.Group) bool {
	_, ok := o.owners.FirstSlot(g)
	return ok
}

// loseMinority is "A node is down". The node stays so until the others have served every key.
func (o *Operator) loseMinority(s *shard) {
	founded := !s.First || o.hasServed(s.Group)
	if len(s.Voters) < 3 || s.busy || s.disasters > 0 && !s.Whole() || !founded || !o.excludeOthers() {
		return
	}
	m := deployment.Pick(o.Rand, s.Voters...)
	o.begin("do without a node", m)
	m.Hold("for long")
	for _, other := range deployment.Some(o.Rand, 0.5, s.Machines...) {
		other.Crash("by the same cause", o.OneIn(2), o.UpTo(o.Timeouts(4)))
	}
	o.clients.Counters.AwaitAll()
	time.Sleep(o.UpTo(o.Timeouts(20)))
	o.clients.Counters.AwaitAll()
	m.Release()
}

// recoverByMistake recovers a copy of a node whose shard is alive. The copy must be refused, and then
// runs on beside the faults, and must never serve.
func (o *Operator) recoverByMistake(s *shard) {
	if s.busy || !s.Whole() || !o.excludeOthers() {
		return
	}
	m := o.anyNode(s)
	o.begin("recover a copy by mistake", m)
	spare := m.Copy()
	if _, err := spare.Recover(cluster.RecoveryOptions{}); err != nil {
		o.Fail("a copy of %s cannot be recovered: %v", m, err)
	}
	defer o.Calm()() // since a shard that cannot be reached may be replaced
	o.Await(s.String()+" to be whole", s.Whole)
	spare.Release()
	o.Await("the copy to be refused", func() bool { return spare.Status().Takeover == cluster.TakeoverRefused })
}

// readCopy is "Reading an old directory".
func (o *Operator) readCopy(s *shard) {
	m := o.anyNode(s)
	if !m.Ready() || s.busy || s.emergency {
		return
	}
	o.begin("read a detached copy", m)
	spare := m.Copy()
	spare.Independent = true
	if spare.Furthest() == nil { // a disaster has wiped it meanwhile
		return
	}
	kept, err := spare.Recover(cluster.RecoveryOptions{Detach: true})
	if err == nil && kept.OpenSplit != 0 {
		_, err = spare.Recover(cluster.RecoveryOptions{Detach: true, Skip: []uint64{kept.OpenSplit}})
	}
	if err != nil {
		o.Fail("a copy of %s cannot be detached: %v", m, err)
	}
	applied := spare.Furthest()
	spare.Release()
	o.Await("the detached copy to serve", spare.Ready)
	if applied.Slots() == m.Status().Slots { // and no split in the rest of its log has taken keys away
		o.clients.Counters.CheckCopy(spare, o.clients.Counters.FloorOf(applied), "a detached copy of "+m.Name)
	}
	time.Sleep(o.UpTo(o.Timeouts(10)))
	spare.Hold("as it has been read")
}

// skipEntry is "An entry stops every node". It loses no write that was acknowledged.
func (o *Operator) skipEntry(s *shard) {
	if !o.idle() || o.Poison != nil || !o.excludeOthers() {
		return
	}
	endCalm := o.Calm() // so that it is known which entry that is
	o.Await("every shard to be whole, with no split open", func() bool {
		return o.idle() && s.Machines[0].Status().Members == len(s.Machines)
	})
	o.begin("skip an entry", s)
	for _, m := range s.Machines {
		o.mayExit[m] = true
	}
	o.Poison = []byte("poison")
	o.clients.Do(nil, "DEL", fmt.Sprintf("%s%s", slot.Tag(s.Machines[0].Status().Slots.First), o.Poison))
	stopped := slices.IndexFunc(s.Machines, func(m *deployment.Machine) bool { return m.Exit != nil })
	if stopped < 0 {
		o.Fail("the poisoned command has stopped no node")
	}
	survivor := s.Machines[stopped]
	index, _ := advised(skipAdvice, survivor.Exit.Error())
	o.strike(s)
	for _, m := range s.Machines {
		m.Exit = nil
	}
	endCalm()
	if _, err := survivor.Recover(cluster.RecoveryOptions{Skip: []uint64{uint64(index)}}); err != nil {
		o.Fail("entry %d of %s cannot be skipped: %v", index, survivor, err)
	}
	o.carryOn(s, []*deployment.Machine{survivor})
}
