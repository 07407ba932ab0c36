package kube

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"time"
)

// A Member is the node that a pod runs. A *cluster.Node is one.
type Member interface {
	Spare(ctx context.Context, wanted int) error
	Leave(ctx context.Context) error
	Alone() bool
}

const (
	// blindWait is how long a pod waits that cannot read its StatefulSet. That covers a
	// late ConfigMap, and does not hold up the deletion of a namespace for long.
	blindWait = 2 * time.Minute
	// throttledWait is how long a pod waits for an API server that is only busy, before it goes by that ConfigMap.
	throttledWait = 15 * time.Second
)

// Depart returns once the pod may stop: when it has left the cluster if it is no longer
// wanted, and otherwise when the others can spare it. It calls leaving before it leaves.
func (p *Pod) Depart(ctx context.Context, node Member, leaving func()) {
	informed, said := time.Now(), ""
	for {
		wanted, err := p.api.ordinals(ctx, p.set)
		if err == nil {
			informed = time.Now()
		}
		if !errors.Is(err, errThrottled) || time.Since(informed) > throttledWait {
			err = p.step(ctx, node, wanted, err, leaving)
		}
		switch {
		case err == nil:
			return
		case p.api.namespaceEnds(ctx): // whose pods go first, while its StatefulSets still look whole
			p.log.Info("stopping at once, as the namespace is being deleted")
			return
		case err.Error() != said:
			said = err.Error()
			p.log.Info("waiting to stop", "reason", err)
		}
		select {
		case <-time.After(100*time.Millisecond + rand.N(500*time.Millisecond)): // so that two which back off do not meet again
			if time.Since(informed) < blindWait {
				continue
			}
		case <-ctx.Done():
		}
		p.log.Warn("stopping all the same", "reason", err)
		return
	}
}

// step says why the pod cannot stop yet. Unknown is why it could not read which pods are wanted.
func (p *Pod) step(ctx context.Context, node Member, wanted ordinals, unknown error, leaving func()) error {
	voting, unwanted := p.set == p.sets[0], unknown == nil && !wanted.has(p.ordinal)
	if unknown != nil && p.fallback != nil {
		listed := p.fallback()
		unwanted = len(listed) > 0 && !slices.Contains(listed, p.address(p.set, p.ordinal))
	}
	switch {
	case errors.Is(unknown, errGone): // the whole cluster stops, or else the leader will remove this read replica
		return nil
	case !unwanted:
		return node.Spare(ctx, wanted.count)
	case voting && p.ordinal == wanted.first:
		// It stays a member, and goes last, so that any number of pods can start again.
		if !node.Alone() {
			return errors.New("the other voters have yet to leave")
		}
		return nil
	}
	leaving()
	return node.Leave(ctx)
}
