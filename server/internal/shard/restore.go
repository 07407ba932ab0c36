package shard

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/internal/restore"
	"github.com/zraft/zraft/internal/slot"
)

// This is a restore of several shards, as the node that took the command leads it. Package
// restore has the rules. If this node stops, the shards finish or give up by themselves (settle.go).

const (
	renewInterval = time.Second
	retryDelay    = 100 * time.Millisecond
	// loadTimeout bounds the wait for a shard that has a leader, and is busy with the backup.
	loadTimeout = 10 * time.Minute
	// settleTimeout bounds the wait for an earlier attempt to be settled.
	settleTimeout = 2 * maxUnrenewedChecks * checkInterval
)

// A coordinator leads one attempt.
type coordinator struct {
	Router
	step restore.Step
}

func (j *job) restore(op fsm.Op) resp.Reply {
	terms, err := restore.ParseTerms(op.Args[3:])
	if err != nil {
		return resp.Error(err.Error())
	}
	c := coordinator{j.Router, restore.Step{Upload: string(op.Args[2]), Attempt: restore.Attempt(rand.Uint64() | 1), Terms: terms}}
	counts, err := c.run()
	if err != nil {
		return resp.Error(err.Error())
	}
	w := resp.Writer{RESP3: op.RESP3}
	terms.Answer(&w, counts)
	return w.Cut()
}

func (c coordinator) run() (restore.Counts, error) {
	if err := c.checkShards(); err != nil {
		return restore.Counts{}, err
	}
	ctx, stopRenewing := context.WithCancel(context.Background())
	defer stopRenewing()
	for _, s := range c.node.Map().Shards {
		go c.renew(ctx, s.Slots)
	}

	first := c.tell(0, restore.Agree)
	if first.Stage == restore.Committed { // the client has repeated its command
		earlier := c
		earlier.step.Attempt = first.Attempt
		return earlier.finish(first)
	}
	answers := []answer{first}
	if first.err == nil {
		c.step.Terms.Rules = first.Rules
		answers = c.tellAll(first.slots.End, restore.Agree)
	}
	if i := slices.IndexFunc(answers, func(a answer) bool { return a.err != nil }); i >= 0 {
		c.abort(answers)
		return restore.Counts{}, answers[i].refusal()
	}

	_ = c.faults.At("restore.agreed")
	switch first = c.tell(0, restore.Commit); {
	case first.err != nil:
		return restore.Counts{}, fmt.Errorf("UNCERTAIN the shard with the slots %s has not said whether it restored the backup. "+
			"The others will do as it did, as soon as it answers them", first.slots)
	case first.Stage != restore.Committed:
		c.abort(nil)
		return restore.Counts{}, errors.New("ERR the shards gave the restore up, as they did not hear from this node in time; no shard was changed")
	}
	_ = c.faults.At("restore.decided")
	return c.finish(first)
}

// checkShards says why some shard could not agree, before any is asked to.
func (c coordinator) checkShards() error {
	for _, s := range c.node.Overview(context.Background()).Shards {
		level := fsm.FirstLevel
		for _, m := range s.Members {
			if m.Status != nil {
				level = max(level, m.Status.Level)
			}
		}
		if s.Node == "" {
			return answer{slots: s.Slots, err: errNoAnswer}.refusal()
		} else if level < restore.Level {
			return fmt.Errorf("ERR a restore of several shards needs level %d, and the shard with the slots %s is at level %d; no shard was changed. "+
				"Finish the upgrade, or restore one shard at a time", restore.Level, s.Slots, level)
		}
	}
	return nil
}

// finish has the other shards commit, once the first has.
func (c coordinator) finish(first answer) (restore.Counts, error) {
	var unanswered, lost []string
	counts := first.Counts
	for _, a := range c.tellAll(first.slots.End, restore.Commit) {
		switch counts = counts.Plus(a.Counts); {
		case errors.Is(a.err, errNoAnswer):
			unanswered = append(unanswered, a.slots.String())
		case a.Stage != restore.Committed:
			lost = append(lost, a.slots.String())
		}
	}
	switch {
	case len(lost) > 0:
		return counts, fmt.Errorf("INCOMPLETE the backup is restored but for the slots %s, whose nodes know of no agreement to it, "+
			"as after a recovery. Restore each of those shards alone", strings.Join(append(lost, unanswered...), " and "))
	case len(unanswered) > 0:
		return counts, fmt.Errorf("INCOMPLETE the backup is restored but for the slots %s, whose nodes have agreed and now do not answer. "+
			"They restore it by themselves as soon as they have a leader", strings.Join(unanswered, " and "))
	}
	return counts, nil
}

// abort frees the shards that have answered. Those that miss it find out by themselves.
func (c coordinator) abort(answers []answer) {
	var wg sync.WaitGroup
	for _, s := range c.node.Map().Shards {
		if !slices.ContainsFunc(answers, func(a answer) bool { return errors.Is(a.err, errNoAnswer) && a.slots.Overlaps(s.Slots) }) {
			wg.Go(func() { c.tellOnce(s.Slots.First, restore.Abort) })
		}
	}
	wg.Wait()
}

// renew tells the shards of some slots, until ctx ends, that the attempt is still being led.
func (c coordinator) renew(ctx context.Context, slots fsm.Slots) {
	for pause(ctx, renewInterval) {
		for at := slots.First; at < slots.End; {
			at = c.tellOnce(at, restore.Renew).slots.End
		}
	}
}

// An answer is what a shard has said to a step.
type answer struct {
	restore.Progress
	slots fsm.Slots
	err   error // errNoAnswer, or the shard's own error reply
}

func (a answer) end() int { return a.slots.End }

var errNoAnswer = errors.New("ERR a shard does not answer")

func (a answer) refusal() error {
	return fmt.Errorf("%w (slots %s; no shard was changed)", a.err, a.slots)
}

// tellAll tells every shard from a slot on.
func (c coordinator) tellAll(from int, verb restore.Verb) []answer {
	return eachShard(c.Router, from, func(at int) answer { return c.tell(at, verb) })
}

// tell repeats a step for as long as the shard that has a slot may only be busy.
func (c coordinator) tell(at int, verb restore.Verb) answer {
	for began := time.Now(); ; time.Sleep(retryDelay) {
		switch a := c.tellOnce(at, verb); {
		case errors.Is(a.err, errNoAnswer) && time.Since(began) < loadTimeout && c.hasLeader(at):
		case a.err != nil && strings.HasPrefix(a.err.Error(), "TRYAGAIN") && time.Since(began) < settleTimeout:
		default:
			return a
		}
	}
}

func (c coordinator) tellOnce(at int, verb restore.Verb) answer {
	c.step.Verb = verb
	reply, end := (&job{Router: c.Router}).runAt(at, fsm.Op{Args: c.step.Args()}, true)
	a := answer{slots: slot.Range{First: at, End: end}}
	switch {
	case Failed(reply):
		a.err = errNoAnswer
	case reply.IsError():
		a.err = errors.New(reply.Message())
	default:
		a.Progress, a.err = restore.DecodeProgress(reply.Contents())
	}
	return a
}

func (c coordinator) hasLeader(at int) bool {
	return slices.ContainsFunc(c.node.Overview(context.Background()).Shards, func(s cluster.Overview) bool {
		return s.Slots.Has(at) && s.Leader != ""
	})
}

// pause waits, and reports whether ctx has yet to end.
func pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}
