package fsm

import (
	"cmp"
	"errors"

	"github.com/zraft/zraft/fsm/internal/handler"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/placement"
	"github.com/zraft/zraft/internal/restore"
)

// This is one shard's part in a restore of several, which package restore describes. Once the
// shard has agreed, nothing may come between that could make it refuse:
//
//   - The upload neither expires nor makes way for another.
//   - A shard that agreed because it was empty takes no write.
//   - If the restore changes the rules of placement, those are proposed, and no other change of them is.
//   - The memory that a merge needs is kept free.
//   - The agreement is part of the state, so the next leader has it, and so have both halves of a split.

func init() {
	spec := command.Spec{Name: restore.StepCommand, Flags: command.Write | command.Admin}
	unlisted[spec.Name] = &tableEntry{handler.Command{Spec: spec}, restoreStep}
}

// agreementMillis is how long a shard goes on taking writes after it last heard of the attempt.
// The decision may have fallen since, and then the restore would replace them.
const agreementMillis = 15 * 1000

var errUnsettled = errors.New("TRYAGAIN a restore of several shards is under way, and this shard waits for its outcome")

func restoreStep(c *call) error {
	step, err := restore.ParseStep(c.Args)
	if err != nil {
		return err
	}
	switch u := &c.state.upload; {
	case step.Verb == restore.Agree && u.is(step.Upload) && u.restored:
		step.Attempt = u.attempt
	case step.Verb == restore.Agree:
		err = c.agree(step)
	case !u.agreed() || u.attempt != step.Attempt:
	case step.Verb == restore.Renew:
		u.deadline = c.Now + agreementMillis
	case step.Verb == restore.Commit:
		terms := u.terms
		terms.Rules = c.agreedRules()
		if err = c.load(terms, u.attempt); err != nil { // only if the file lies about its slots, and the shard has split
			u.drop()
		}
		c.propose(nil)
	case step.Verb == restore.Abort:
		u.attempt, u.terms, u.reserved, u.deadline = 0, restore.Terms{}, 0, c.Now+uploadLifeMillis
		c.propose(nil)
	}
	if err == nil {
		progress := c.state.upload.progress(step)
		progress.Rules = c.agreedRules()
		c.Out.Bulk(progress.Encode())
	}
	return err
}

func (c *call) agree(step restore.Step) (err error) {
	u := &c.state.upload
	switch {
	case u.agreed() && u.attempt != step.Attempt:
		return errUnsettled
	case !u.is(step.Upload) || step.Attempt == 0:
		return errNoUpload
	case !u.agreed():
		terms := step.Terms
		if terms.Rules, err = c.rulesToRestoreBy(terms, true); err != nil {
			return err
		}
		reserved, err := c.checkUpload(terms)
		if err != nil {
			return err
		}
		if !terms.Rules.Same(c.Placement().Rules) {
			c.propose(terms.Rules)
		}
		terms.Rules = nil
		u.attempt, u.terms, u.reserved = step.Attempt, terms, reserved
	}
	u.deadline = c.Now + agreementMillis
	return nil
}

func (c *call) propose(rules *placement.Rules) {
	state := c.Placement()
	state.Proposed = rules
	c.Place(state)
}

// agreedRules returns those that will be in force after the restore that has been agreed to.
func (c *call) agreedRules() *placement.Rules {
	return cmp.Or(c.Placement().Proposed, c.Placement().Rules)
}

func (u *upload) progress(step restore.Step) restore.Progress {
	p := restore.Progress{Attempt: step.Attempt}
	switch same := u.is(step.Upload) && u.attempt == step.Attempt; {
	case same && u.restored:
		p.Stage, p.Counts = restore.Committed, u.counts
	case same && u.agreed():
		p.Stage = restore.Agreed
	case step.Attempt != 0 && step.Attempt == u.committed:
		p.Stage = restore.Committed
	}
	return p
}

// keepAgreement comes before each command, and says why it may not run.
func (c *call) keepAgreement(cmd *tableEntry) error {
	if !c.Writable() { // and perhaps without the state's lock
		return nil
	}
	u := &c.state.upload
	if c.Reserved = u.reserved; !u.agreed() || !cmd.Has(command.Write) || cmd.Has(command.Admin) {
		return nil
	}
	if overdue := u.deadline < c.Now && !c.Slots().Has(0); u.terms.NeedsEmpty() || overdue {
		return errUnsettled
	}
	return nil
}

// Agreement returns the step that asks about the restore to which the state has agreed, if there
// is one. Renewed changes whenever the state hears that the attempt is still being led.
func (s *State) Agreement() (ask restore.Step, renewed int64, ok bool) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	u := &s.upload
	return restore.Step{Verb: restore.Ask, Upload: u.id, Attempt: u.attempt}, u.deadline, u.agreed()
}
