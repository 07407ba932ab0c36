package kube

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"regexp"
	"slices"
	"strconv"
	"sync"
	"time"
)

// A Pod is a node that a StatefulSet runs.
type Pod struct {
	api      *api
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

var podAddress = regexp.MustCompile(`^([^.:]+)-(\d{1,10})([.:].*)$`)

// NewPod finds the pod's name in its advertised address.
func NewPod(sets []string, advertise string, fallback func() []string, log *slog.Logger) (*Pod, error) {
	m := podAddress.FindStringSubmatch(advertise)
	if m == nil || !slices.Contains(sets, m[1]) {
		return nil, fmt.Errorf("with --statefulsets, --advertise must begin with the name of a pod of one, and %q does not", advertise)
	}
	ordinal, _ := strconv.Atoi(m[2])
	return &Pod{api: &api{accountDir: accountDir, timeout: requestTimeout}, sets: sets, set: m[1], ordinal: ordinal, domain: m[3], fallback: fallback, log: log}, nil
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
	var roster []string
	for _, set := range p.sets {
		wanted, err := p.api.ordinals(context.Background(), set)
		if err != nil && (set == p.sets[0] || !errors.Is(err, errGone)) {
			if p.roster != nil || p.asked.IsZero() {
				p.log.Warn("cannot read the StatefulSet, and goes by --members-file meanwhile", "name", set, "err", err)
			}
			p.roster, p.asked = nil, time.Now().Add(5*time.Second)
			return
		}
		if set == p.sets[0] {
			wanted.count = max(wanted.count, 1) // the first voter stays a member at zero replicas
		}
		for i := range min(wanted.count, maxPods) {
			roster = append(roster, p.address(set, wanted.first+i))
		}
	}
	p.roster, p.asked = roster, time.Now()
}

// FoundersChange returns true if a founder is struck off the fallback while the node still waits
// for its founders. The chart then lists fewer, and the pod gets that list when it starts again.
// It returns false once the node is in a cluster, or ctx has ended.
func (p *Pod) FoundersChange(ctx context.Context, founders []string, inCluster func() bool) bool {
	if p.fallback == nil {
		return false
	}
	for before := p.fallback(); !inCluster(); {
		listed := p.fallback()
		if len(listed) > 0 && slices.ContainsFunc(founders, func(addr string) bool { return slices.Contains(before, addr) && !slices.Contains(listed, addr) }) {
			return true
		}
		select {
		case <-time.After(time.Second):
		case <-ctx.Done():
			return false
		}
	}
	return false
}
