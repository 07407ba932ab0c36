package remote

import (
	"cmp"
	"context"
	"errors"

	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/shardcall"
	"github.com/zraft/zraft/cluster/internal/status"
	"github.com/zraft/zraft/cluster/internal/verify"
	"github.com/zraft/zraft/cluster/internal/wait"
)

// Overview asks the shard's leader for an overview of its members, or else whichever node answers.
func (s *Shard) Overview(ctx context.Context) status.Overview {
	calls := s.cfg.Calls
	ctx, cancel := context.WithTimeout(ctx, calls.Net.HandshakeTimeout()+2*calls.ElectionTimeout)
	defer cancel()
	addrs := s.Addrs()
	if v := s.Leader(); v.Known() {
		addrs = []string{v.Leader.Addr}
	}
	answers := make(chan status.Overview, len(addrs))
	for _, addr := range addrs {
		go func() {
			o, err := shardcall.JSON[status.Overview](ctx, calls, peer.InShard(addr, ""), s.First, peer.Overview, struct{}{})
			if known := s.InMap(); err != nil {
				o = &status.Overview{Members: []status.Member{{Addr: addr, Voter: true, Error: err.Error()}}}
			} else if !known.Generation.Includes(o.Cluster) {
				o.Dispute = cmp.Or(status.DisputeIn([]status.Overview{*o}), errWrongGeneration(addr, o.Cluster, known).Error())
			}
			answers <- *o
		}()
	}
	silent := status.Overview{Members: []status.Member{}, Problem: "none of its nodes answers"}
	for range addrs {
		o := <-answers
		if o.Node != "" {
			return o
		}
		silent.Members = append(silent.Members, o.Members...)
	}
	status.SortByAddr(silent.Members)
	return silent
}

// Verify has the shard's leader compare its replicas.
func (s *Shard) Verify(ctx context.Context) (verify.Verification, error) {
	v := s.Leader()
	if !v.Known() {
		v.Pause(s.cfg.Calls.RequestTimeout)
	}
	if v = s.Leader(); !v.Known() {
		return verify.Verification{}, errors.New("it has no leader")
	}
	ctx, cancel := context.WithTimeout(ctx, wait.MaxBusy)
	defer cancel()
	defer context.AfterFunc(v.Ctx, cancel)()
	result, err := shardcall.JSON[verify.Verification](ctx, s.cfg.Calls, v.Leader, s.First, peer.Verify, struct{}{})
	if err != nil {
		return verify.Verification{}, err
	}
	return *result, nil
}
