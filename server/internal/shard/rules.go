package shard

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"time"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/placement"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/internal/slot"
)

// This is a change of the rules of placement, as the node that took the command leads it. Package
// placement has the protocol. If this node stops, the shards finish or give up by themselves.

// A stance is what a shard has said about the rules.
type stance struct {
	placement.Answer
	err error // cluster.ErrUnavailable, cluster.ErrUncertain, or the shard's own error reply
}

func (s stance) end() int { return s.Slots.End }

func (s stance) silent() bool {
	return errors.Is(s.err, cluster.ErrUnavailable) || errors.Is(s.err, cluster.ErrUncertain)
}

func (r Router) stanceAt(at int, op fsm.Op, writes bool) (s stance) {
	reply, end := (&job{Router: r}).runAt(at, op, writes)
	if s.err = errorOf(reply); s.err == nil {
		s.err = json.Unmarshal(reply.Contents(), &s.Answer)
	}
	s.Slots = slot.Range{First: at, End: end}
	return s
}

func errorOf(reply resp.Reply) error {
	switch {
	case Unavailable(reply):
		return cluster.ErrUnavailable
	case Failed(reply):
		return cluster.ErrUncertain
	case reply.IsError() && reply.Message() == placement.ErrChanging.Error():
		return placement.ErrChanging
	case reply.IsError():
		return errors.New(reply.Message())
	}
	return nil
}

func (r Router) ask(at int) stance {
	return r.stanceAt(at, fsm.Op{Args: [][]byte{[]byte(placement.AskCommand)}}, false)
}

func (r Router) step(at int, step placement.Step) stance {
	return r.stanceAt(at, fsm.PlacementStep(step), true)
}

// Rules returns those of the shard that has a slot. The first shard has the latest.
func (r Router) Rules(at int) (*placement.Rules, error) {
	if !r.Sharded() {
		_, err := r.node.Sync(context.Background())
		return r.node.State().Rules(), err
	}
	// A shard refuses a read that its level lacks, and its level is sure only once it has answered one.
	if reply, _ := (&job{Router: r}).runAt(at, fsm.EndOfSlots(), false); reply.IsError() {
		return nil, errorOf(reply)
	} else if m := r.node.Map(); m.Shards[m.Owner(at)].Level() < placement.Level {
		return nil, nil //nolint:nilnil // which has no rules
	}
	s := r.ask(at)
	return s.Rules, s.err
}

// MeetNeeds has a cluster of one shard keep together what this node's reads have shown to need it.
func (r Router) MeetNeeds() {
	r.node.State().MeetNeeds(func(need placement.Need) bool {
		return r.Sharded() || r.node.Level() >= placement.Level && r.step(0, placement.Step{Verb: placement.Keep, Need: need}).err == nil
	})
}

// Together changes the rule of one database, on every shard or on none. Its error is the reply.
func (r Router) Together(edit placement.Edit) error {
	for began := time.Now(); ; time.Sleep(retryDelay) {
		if err := r.changeRules(edit); err == nil || !strings.HasPrefix(err.Error(), "TRYAGAIN") || time.Since(began) > settleTimeout {
			return err
		}
	}
}

func (r Router) changeRules(edit placement.Edit) error {
	version, needed, err := r.survey(edit)
	if err != nil || !needed {
		return err
	}
	first := r.step(0, placement.Step{Verb: placement.Propose, Edit: edit.Words(), Version: version})
	proposed := first.Proposed
	switch {
	case errors.Is(first.err, cluster.ErrUncertain) && !r.Sharded():
		return first.err
	case first.err != nil: // if it has agreed after all, it gives that up by itself
		return first.refusal()
	case proposed == nil: // there is one shard
		return nil
	}
	others := eachShard(r, first.end(), func(at int) stance { return r.step(at, placement.Step{Verb: placement.Agree, Rules: proposed}) })
	verb, refused := placement.Commit, slices.IndexFunc(others, func(s stance) bool { return s.err != nil })
	if refused >= 0 {
		verb = placement.Abort
	}
	_ = r.faults.At("placement.agreed")
	agreed := slices.Concat(others, []stance{first}) // whose slots may be those of two shards by now
	first = r.step(0, placement.Step{Verb: verb, Rules: proposed})
	_ = r.faults.At("placement.decided")
	var behind []stance
	if first.err == nil {
		behind = r.passOn(first, agreed)
	}
	switch {
	case refused >= 0:
		return others[refused].refusal()
	case first.err != nil:
		return errors.New("UNCERTAIN the first shard has not said whether the rule is in force. The others will do as it did, as soon as it answers them")
	case first.Rules.Stamp() != proposed.Stamp():
		return errors.New("TRYAGAIN the shards gave the change up, as they did not hear from this node in time; no rule was changed")
	case len(behind) > 0:
		return fmt.Errorf("INCOMPLETE the rule is in force, and the shard with the slots %s has agreed to it and now does not answer. "+
			"It follows by itself as soon as it has a leader", behind[0].Slots)
	}
	return nil
}

var errLevelTooLow = fmt.Errorf("ERR rules of placement need level %d", placement.Level)

// survey returns the version to propose, and whether any shard has yet to place keys as the edit asks.
func (r Router) survey(edit placement.Edit) (version uint64, needed bool, err error) {
	for _, s := range r.node.Map().Shards {
		if level := s.Level(); level > 0 && level < placement.Level {
			return 0, false, fmt.Errorf("%w, and the shard with the slots %s is at level %d; see zraft status", errLevelTooLow, s.Slots, level)
		}
	}
	all := eachShard(r, 0, r.ask)
	wanted, err := all[0].Rules.Edited(edit)
	for _, s := range all {
		switch {
		case s.err != nil:
			return 0, false, s.refusal()
		case err != nil:
			return 0, false, fmt.Errorf("ERR %w", err)
		case s.Proposed != nil:
			return 0, false, placement.ErrChanging
		}
		version, needed = max(version, s.Rules.Version()), needed || s.Rules.Stamp() != wanted.Stamp()
	}
	return version + 1, needed, nil
}

func (s stance) refusal() error {
	if s.silent() {
		return fmt.Errorf("CLUSTERDOWN the shard with the slots %s does not answer, and all must agree; no rule was changed", s.Slots)
	} else if strings.HasPrefix(s.err.Error(), "BUSYKEY") {
		return fmt.Errorf("%w, and no rule was changed. To move keys, restore a backup with the new rule: zraft restore --force --together RULE", s.err)
	}
	return s.err
}

// passOn has the shards that have agreed adopt the first one's rules. It returns those that have not.
func (r Router) passOn(first stance, agreed []stance) []stance {
	answers := eachShard(r, first.end(), func(at int) stance {
		s := agreed[slices.IndexFunc(agreed, func(s stance) bool { return s.Slots.Has(at) })]
		if s.err != nil {
			return stance{Answer: placement.Answer{Slots: s.Slots}}
		}
		return r.step(at, placement.Step{Verb: placement.Adopt, Rules: first.Rules, Interruptions: s.Interruptions})
	})
	return slices.DeleteFunc(answers, func(s stance) bool { return s.err == nil })
}

// checksPerComparison is how many checks pass before a leader compares its rules with the first shard's again.
const checksPerComparison = 20

// SettleRules sees to it that no need of a read is forgotten, and that this node's shard does not wait for ever
// on a change whose node has gone. A leader also compares its rules with the first shard's now and then, since
// two shards that are recovered together do not ask each other. It returns once ctx has ended.
func (r Router) SettleRules(ctx context.Context, log *slog.Logger) {
	var (
		last   *placement.Rules
		checks int // in a row that have found it. They are counted for the reason that maxUnrenewedChecks gives
	)
	for pause(ctx, checkInterval) {
		r.MeetNeeds()
		proposed := r.node.State().Proposal()
		if checks++; proposed != last {
			last, checks = proposed, 0
		}
		due := proposed != nil && checks > 0 || checks%checksPerComparison == 1 && r.node.State().Slots().First > 0
		if !due || r.node.Level() < placement.Level || r.node.Map().Shards[0].Level() < placement.Level || r.node.Status().Role != "leader" {
			continue
		}
		if s := r.settleRules(checks >= maxUnrenewedChecks); proposed != nil && s.err == nil && s.Proposed == nil {
			log.Info("settled a change of the rules of placement", "in_force", s.Rules.Stamp() == proposed.Stamp())
		}
	}
}

// settleRules has this node's shard and the first one take the later of their rules. If a proposal is overdue,
// or the first shard knows nothing of it, that aborts it. The result is the stance of this node's shard.
func (r Router) settleRules(overdue bool) stance {
	here := r.node.State().Slots().First
	own := r.ask(here) // before the first shard, which may be replaced in between
	first := r.ask(0)
	if err := cmp.Or(own.err, first.err); err != nil {
		return stance{err: err}
	}
	switch proposed := r.node.State().Proposal(); {
	case proposed != nil && first.Rules.Version() < proposed.Version():
		if !proposed.Same(own.Proposed) || !overdue && first.Proposed != nil {
			return own
		}
		first = r.step(0, placement.Step{Verb: placement.Abort, Rules: proposed})
	case proposed == nil && own.Rules.Stamp() == first.Rules.Stamp():
		return own
	case own.Rules.Version() > first.Rules.Version():
		r.step(0, placement.Step{Verb: placement.Adopt, Rules: own.Rules, Interruptions: first.Interruptions})
		return own
	}
	if here == 0 || first.err != nil {
		return first
	}
	return r.step(here, placement.Step{Verb: placement.Adopt, Rules: first.Rules, Interruptions: own.Interruptions})
}

// KeepTogether makes the edits that a node was started with. It tries until it has made or been refused
// each, or ctx ends. It calls tried when that is so, and when it has to wait for other shards or a level.
func (r Router) KeepTogether(ctx context.Context, edits []placement.Edit, tried func(), log *slog.Logger) {
	defer tried()
	for delay := time.Duration(0); len(edits) > 0 && pause(ctx, delay); {
		if _, err := r.node.Sync(ctx); err != nil {
			delay = retryDelay
			continue
		}
		err := r.keepTogether(edits[0])
		switch {
		case errors.Is(err, placement.ErrChanging): // as other nodes are starting too
			delay = retryDelay
		case err != nil && (transient(err) || errors.Is(err, errLevelTooLow)):
			tried()
			delay = time.Second
		default:
			if err != nil {
				log.Error("a rule of --together is not in force", "rule", strings.Join(edits[0].Words(), " "), "reason", err)
			}
			edits, delay = edits[1:], 0
		}
	}
}

// keepTogether leaves exceptions alone that the cluster has had to drop.
func (r Router) keepTogether(edit placement.Edit) error {
	rules := r.node.State().Rules()
	if rules.Overrules(edit) {
		return fmt.Errorf("the database has run %s, which needs all its keys together", rules.Of(edit.DB).Cause)
	} else if edited, err := rules.Edited(edit); err != nil || edited.Stamp() == rules.Stamp() {
		return err
	}
	return r.changeRules(edit)
}

func transient(err error) bool {
	code, _, _ := strings.Cut(err.Error(), " ")
	return slices.Contains([]string{"TRYAGAIN", "CLUSTERDOWN", "UNCERTAIN", "INCOMPLETE"}, code)
}
