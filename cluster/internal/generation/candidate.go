package generation

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/shardmap"
	"github.com/zraft/zraft/internal/placement"
)

// A Candidate is the leader of a group that has yet to win its shard.
type Candidate struct {
	Cluster  string
	Addrs    []string        // of its voters
	Contacts []string        // any other addresses at which it may find its cluster
	Record   shardmap.Record // that of its log
	// Rules are those of its log, until Campaign replaces them with any that outrank them.
	Rules *placement.Rules

	Place func() shardmap.Place
	Learn func(shardmap.Shards) // changes what Place returns
	Probe Probe
	Ask   func(ctx context.Context, leader peer.Profile, claim Claim) (Verdict, error)
}

var errOutdated = errors.New("there is news of the other shards")

// Campaign makes one attempt. If that succeeds, Place has the candidate's generation and all
// shards, or else none, if there is only one. The error may be a Refusal.
func (c *Candidate) Campaign(ctx context.Context) error {
	for {
		if err := c.campaign(ctx); !errors.Is(err, errOutdated) || ctx.Err() != nil {
			return err
		}
	}
}

func (c *Candidate) campaign(ctx context.Context) error {
	place := c.Place()
	override, err := c.lookForPredecessor(ctx, place)
	if err = c.unlessOutdated(place, err); err != nil || len(place.Shards) < 2 {
		return err
	}
	own := place.Own()
	claim := Claim{Shard: own, Takeover: *place.Takeover, DryRun: true, Rules: c.Rules}
	claim.Shard.Addrs = c.Addrs
	if own.Generation.Cluster != c.Cluster {
		claim.Shard.Generation = own.Generation.Next(c.Cluster)
	}
	if err := claim.follows(own); err != nil {
		return err
	}
	// The first shard that accepts the claim ends the present generation. So none is asked
	// in earnest until all would.
	leaders, err := c.dryRun(ctx, place, claim, override)
	if err = c.unlessOutdated(place, err); err != nil {
		return err
	}
	claim.DryRun = false
	for _, leader := range leaders {
		if err := c.ask(ctx, leader, claim); err != nil {
			return err
		}
	}
	place.Shards = place.Shards.With(claim.Shard)
	c.Learn(place.Shards)
	return c.unlessOutdated(place, nil)
}

// unlessOutdated returns err, unless that rests on a list of shards that has since changed.
func (c *Candidate) unlessOutdated(before shardmap.Place, err error) error {
	same := func(a, b shardmap.Shard) bool { return a.First == b.First && a.Generation == b.Generation }
	if _, final := errors.AsType[Refusal](err); !final && !slices.EqualFunc(before.Shards, c.Place().Shards, same) {
		return errOutdated
	}
	return err
}

// lookForPredecessor says why the candidate's own shard is not free. It also reports
// whether any node of the candidate has been told to do without shards that are down.
func (c *Candidate) lookForPredecessor(ctx context.Context, place shardmap.Place) (override bool, err error) {
	s := place.Takeover
	group := Group{RootID: place.RootID, First: place.First, Voters: place.Own().Addrs, Except: c.Cluster, Ancestors: s.Replaces}
	if len(place.Shards) < 2 {
		group.Voters = s.Voters
	}
	group.Others = slices.Concat(s.Voters, s.Others, c.Addrs, c.Contacts)
	found := Survey(ctx, c.Probe, group)
	if err := cmp.Or(c.learnFrom(found), found.Vacant()); err != nil {
		return false, err
	} else if s.Empty() && len(found.Members) > 0 {
		return false, fmt.Errorf("%s still holds the shard's data; recover it from there and start this node empty, or stop it", found.Members[0].Addr)
	}
	for _, rival := range found.Candidates {
		if cmp.Or(rival.Place.Takeover.Compare(s), cmp.Compare(rival.Cluster, c.Cluster)) > 0 {
			return false, fmt.Errorf("%s has been recovered too, and comes first; stop the one that you do not want", rival.Addr)
		}
	}
	override = s.Override
	for _, p := range found.Related {
		if theirs := p.Place.Takeover; p.Cluster == c.Cluster && theirs != nil {
			override = override || theirs.Override
			if theirs.Refusal != "" {
				return false, Refusal(theirs.Refusal)
			}
		}
	}
	return override, nil
}

// learnFrom takes in the lists of all that answered.
func (c *Candidate) learnFrom(found Findings) error {
	for _, p := range found.Related {
		heard := p.Place.Shards
		if p.Cluster == c.Cluster {
			continue
		} else if p.Place.Candidate(p.Cluster) { // whose own splits may never have been committed
			heard = slices.DeleteFunc(slices.Clone(heard), func(s shardmap.Shard) bool { return s.Parent == p.Place.First && s.First != s.Parent })
		}
		if err := c.learn(heard); err != nil {
			return err
		}
	}
	return nil
}

// learn first checks that the shard did not split otherwise than the candidate's log says.
// A recovery commits all of a log, with entries that a later leader had overwritten.
func (c *Candidate) learn(heard shardmap.Shards) error {
	if b, parent := c.Record.Split, c.Place().First; b != nil {
		ours, _ := c.Record.Shards.Get(b.Slots.First)
		theirs, _ := heard.Get(b.Slots.First)
		other := func(s shardmap.Shard) bool { return s.Parent == parent && s.First > parent && s.First < b.Slots.End }
		if theirs.Cluster != ours.Cluster && slices.ContainsFunc(heard, other) {
			return Refusal(fmt.Sprintf("entry %d of this node's log is a split that was never committed, and the shard has made another. "+
				"Stop the node, and run zraft recover --data-dir DIR --skip-entry %[1]d", b.Index))
		}
	}
	c.Learn(heard)
	return nil
}

// dryRun returns the leaders of the other shards, in the order of their slots, if all would accept the claim.
func (c *Candidate) dryRun(ctx context.Context, place shardmap.Place, claim Claim, override bool) ([]peer.Profile, error) {
	others := slices.DeleteFunc(slices.Clone(place.Shards), func(s shardmap.Shard) bool { return s.First == place.First })
	leaders, errs := make([]peer.Profile, len(others)), make([]error, len(others))
	var wg sync.WaitGroup
	for i, s := range others {
		wg.Go(func() {
			found := Survey(ctx, c.Probe, Group{RootID: place.RootID, First: s.First, Voters: s.Addrs})
			switch errs[i] = c.learnFrom(found); {
			case errs[i] != nil:
			case found.Leader != nil && s.Generation.Includes(found.Leader.Cluster):
				leaders[i], errs[i] = *found.Leader, c.ask(ctx, *found.Leader, claim)
			case override, found.lost() && !mayHoldKeys(found, place):
			default:
				errs[i] = fmt.Errorf("the shard with the slots %s has no leader to agree to it. Bring that shard back, or recover it too. "+
					"If you cannot, and no other copy of this shard runs anywhere, use zraft recover --risk-split-brain", place.Shards.Slots(s.First))
			}
		})
	}
	wg.Wait()
	return slices.DeleteFunc(leaders, func(p peer.Profile) bool { return p.ID == "" }), errors.Join(errs...)
}

// mayHoldKeys reports whether the findings are of a recovered shard that may still have the
// keys of an empty candidate. Only its log can tell.
func mayHoldKeys(found Findings, place shardmap.Place) bool {
	return place.Takeover.Empty() && slices.ContainsFunc(found.Candidates, func(p peer.Profile) bool {
		return p.Place.First == place.Own().Parent && !p.Place.Takeover.Empty()
	})
}

func (c *Candidate) ask(ctx context.Context, leader peer.Profile, claim Claim) error {
	if leader.MaxLevel == 0 { // its release cannot judge, and believes any leader
		return nil
	}
	verdict, err := c.Ask(ctx, leader, claim)
	if err != nil {
		return fmt.Errorf("ask %s: %w", leader.Addr, err)
	}
	// Of two with one version, those count that a shard is serving by.
	if !claim.DryRun && verdict.Rules != nil && verdict.Rules.Version() >= c.Rules.Version() {
		c.Rules = verdict.Rules
	}
	return cmp.Or(c.learn(verdict.Shards), verdict.err())
}
