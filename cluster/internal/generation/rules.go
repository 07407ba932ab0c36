package generation

import (
	"fmt"

	"github.com/zraft/zraft/cluster/internal/entry"
	"github.com/zraft/zraft/internal/placement"
)

// A candidate may have missed a change of the rules of placement, or be the only one to know of it. So
// its claim and each verdict carry rules, and all have the latest before it serves. See package placement.

// interrupt is for a shard that accepts a claim with these rules.
func (r *Records) interrupt(log Log, theirs *placement.Rules) error {
	state := r.Replica.State()
	if state.Proposal() == nil && theirs.Version() <= state.Rules().Version() {
		return nil
	} else if err := takeStep(log, placement.Step{Verb: placement.Interrupt, Rules: theirs}); err != nil {
		return fmt.Errorf("the shard with the slots %s cannot take this one's rules of placement (%w). If it names a key, delete its keys "+
			"in that database, or recover this shard from another node or a backup", state.Slots(), err)
	}
	return nil
}

// yield is for a candidate whose claim has been accepted, and that has found these rules to be the latest.
func (r *Records) yield(log Log, latest *placement.Rules) error {
	state := r.Replica.State()
	if state.Proposal() == nil && latest.Same(state.Rules()) {
		return nil
	} else if latest.Stamp() != state.Rules().Stamp() {
		r.Log.Warn("taking the rules of placement from the other shards, since this log lacks a change of them", "version", latest.Version())
	}
	if err := takeStep(log, placement.Step{Verb: placement.Yield, Rules: latest}); err != nil {
		return fmt.Errorf("it cannot take the other shards' rules of placement (%w). If it names a key, recover this shard from another node or a backup", err)
	}
	return nil
}

func takeStep(log Log, step placement.Step) error {
	_, err := log.Propose(entry.Entry{Kind: entry.Placement, Level: placement.Level, Payload: step.Encode()})
	return err
}
