package generation

import (
	"context"
	"errors"
	"fmt"

	"github.com/zraft/zraft/cluster/internal/shardmap"
	"github.com/zraft/zraft/internal/placement"
)

// A Claim asks another shard to accept a candidate.
type Claim struct {
	Shard    shardmap.Shard    `json:"shard"` // as it is to be, with the candidate's generation and addresses
	Takeover shardmap.Takeover `json:"succession"`
	DryRun   bool              `json:"dryRun"`
	Rules    *placement.Rules  `json:"rules,omitempty"` // in the candidate's log
}

// A Verdict answers a Claim.
type Verdict struct {
	Shards    shardmap.Shards `json:"shards"`
	Objection string          `json:"objection,omitempty"`
	Final     bool            `json:"final,omitempty"` // the objection is a Refusal
	// Rules are those of a shard that has accepted the claim.
	Rules *placement.Rules `json:"rules,omitempty"`
}

// NewVerdict returns the answer of a shard that knows these shards.
func NewVerdict(shards shardmap.Shards, objection error) Verdict {
	v := Verdict{Shards: shards}
	if objection != nil {
		_, v.Final = errors.AsType[Refusal](objection)
		v.Objection = objection.Error()
	}
	return v
}

func (v Verdict) err() error {
	switch {
	case v.Final:
		return Refusal(v.Objection)
	case v.Objection != "":
		return errors.New(v.Objection)
	}
	return nil
}

// Judge says why a shard must not accept the claim. Its log has the record, and it knows these shards.
func (c Claim) Judge(ctx context.Context, probe Probe, record shardmap.Record, shards shardmap.Shards) error {
	present, _ := shards.Get(c.Shard.First)
	if present.Generation == c.Shard.Generation {
		return nil
	} else if c.Takeover.Empty() && record.Split.Gives(present.First) {
		return ErrKeysRemain(present.First)
	}
	group := Group{RootID: record.RootID, First: present.First, Voters: present.Addrs, Except: c.Shard.Generation.Cluster}
	if err := Survey(ctx, probe, group).Vacant(); err != nil {
		return err
	} else if err := c.follows(present); err != nil {
		return err
	} else if c.Shard.Generation.Number <= present.Generation.Number {
		return fmt.Errorf("the shard has come to generation %d meanwhile", present.Generation.Number)
	}
	return nil
}

// follows refuses a candidate that would replace a generation which it knows nothing of.
func (c Claim) follows(present shardmap.Shard) error {
	g, s := present.Generation, c.Takeover
	if g.Number <= max(s.Follows, 1) || g.Cluster == c.Shard.Generation.Cluster || s.ComesFrom(g.Cluster) {
		return nil
	}
	return Refusal(fmt.Sprintf("the shard has passed to cluster %s at %v, which may have later writes", g.Cluster, present.Addrs))
}

// ErrKeysRemain refuses to found a shard anew that has yet to take its keys.
func ErrKeysRemain(first int) error {
	return Refusal(fmt.Sprintf("the shard at slot %d has not been seen to take over from the one that it came from, which still has its keys. "+
		"Start its nodes empty and without --refound, and they take the keys from there", first))
}
