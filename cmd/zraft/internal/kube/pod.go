package kube

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"regexp"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/zraft/zraft/cluster"
)

// A Pod is a node that a StatefulSet runs.
type Pod struct {
	sets     []string // those of all the cluster's pods
	set      string   // its own
	ordinal  int
	domain   string          // what follows a pod's name in its address
	fallback func() []string // the roster while the API server has not answered, or nil
	log      *slog.Logger

	mu     sync.Mutex
	roster []string
	asked  time.Time
}

var podAddress = regexp.MustCompile(`^([^.:]+)-(\d{1,6})([.:].*)$`)

// NewPod finds the pod's name in its advertised address.
func NewPod(sets []string, advertise string, fallback func() []string, log *slog.Logger) (*Pod, error) {
	m := podAddress.FindStringSubmatch(advertise)
	if m == nil || !slices.Contains(sets, m[1]) {
		return nil, fmt.Errorf("with --statefulsets, --advertise must begin with the name of a pod of one, and %q does not", advertise)
	}
	ordinal, _ := strconv.Atoi(m[2])
	return &Pod{sets: sets, set: m[1], ordinal: ordinal, domain: m[3], fallback: fallback, log: log}, nil
}

func (p *Pod) address(set string, ordinal int) string {
	return fmt.Sprintf("%s-%d%s", set, ordinal, p.domain)
}

// Roster returns the addresses of the pods that should exist, as of a few seconds ago.
func (p *Pod) Roster() []string {
	const fresh = 2 * time.Second
	p.mu.Lock()
	defer p.mu.Unlock()
	if time.Since(p.asked) > fresh {
		p.refresh()
	}
	if p.roster == nil && p.fallback != nil {
		return p.fallback()
	}
	return p.roster
}

func (p *Pod) refresh() {
	const maxPods = 1000
	roster := []string{p.address(p.sets[0], 0)} // which stays a member at zero replicas
	for _, set := range p.sets {
		replicas, err := Replicas(context.Background(), set)
		if err != nil && (set == p.sets[0] || !errors.Is(err, ErrGone)) {
			if p.roster != nil || p.asked.IsZero() {
				p.log.Warn("cannot read the StatefulSet, and goes by --members-file meanwhile", "name", set, "err", err)
			}
			p.roster, p.asked = nil, time.Now().Add(5*time.Second)
			return
		}
		for i := range min(replicas, maxPods) {
			roster = append(roster, p.address(set, i))
		}
	}
	p.roster, p.asked = roster, time.Now()
}

// blindWait is how long a pod waits that cannot read its StatefulSet. That covers a
// late ConfigMap, and does not hold up the deletion of a namespace for long.
const blindWait = 2 * time.Minute

// Depart returns once the pod may stop: when it has left the cluster if it is no longer
// wanted, and otherwise when the others can spare it. It calls leaving before it leaves.
func (p *Pod) Depart(ctx context.Context, node *cluster.Node, leaving func()) {
	informed, said := time.Now(), ""
	for {
		replicas, unknown := Replicas(ctx, p.set)
		if unknown == nil {
			informed = time.Now()
		}
		err := p.step(ctx, node, replicas, unknown, leaving)
		if err == nil {
			return
		} else if err.Error() != said {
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

func (p *Pod) step(ctx context.Context, node *cluster.Node, replicas int, unknown error, leaving func()) error {
	voting, unwanted := p.set == p.sets[0], unknown == nil && p.ordinal >= replicas
	if unknown != nil && p.fallback != nil {
		listed := p.fallback()
		unwanted = len(listed) > 0 && !slices.Contains(listed, p.address(p.set, p.ordinal))
	}
	switch {
	case errors.Is(unknown, ErrGone): // the whole cluster stops, or else the leader will remove this read replica
		return nil
	case !unwanted:
		return node.Spare(ctx, replicas)
	case voting && p.ordinal == 0:
		// It stays a member, and goes last, so that any number of pods can start again.
		if !node.Alone() {
			return errors.New("the other voters have yet to leave")
		}
		return nil
	}
	leaving()
	return node.Leave(ctx)
}
