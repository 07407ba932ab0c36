package shardcall

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/peer/peertest"
	"github.com/zraft/zraft/cluster/internal/shardmap"
	"github.com/zraft/zraft/internal/host/hosttest"
)

func TestANodeAnswersOnlyForItsOwnShard(t *testing.T) {
	for _, tt := range []struct {
		meant int
		place shardmap.Place
		want  error
	}{
		{100, shardmap.Place{First: 100}, nil},
		{0, shardmap.Place{First: 100}, peer.ErrRefused},
		{100, shardmap.Place{First: 100, AwaitingSplit: true}, peer.ErrRefused},
		{AnyShard, shardmap.Place{First: 100, AwaitingSplit: true}, nil},
	} {
		if body, err := Receive(tt.place, Address(tt.meant, []byte("body"))); !errors.Is(err, tt.want) || err == nil && string(body) != "body" {
			t.Errorf("a call for %d to %+v gives %q, %v", tt.meant, tt.place, body, err)
		}
	}
}

// A list is a Map that believes all it hears.
type list struct {
	shards   shardmap.Shards
	leaderOf int
}

func (l *list) Known() shardmap.Shards { return l.shards }
func (l *list) Leads() int             { return 0 }

func (l *list) Summary() (shardmap.Shards, shardmap.Digest) { return l.Known(), l.Known().Digest() }

func (l *list) Learn(heard shardmap.Shards, leaderOf int) { l.shards, l.leaderOf = heard, leaderOf }

func TestAnExchangeOfStatusCarriesBothLists(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		network, ours := new(hosttest.Network), &list{shards: shardmap.Shards{{}, {First: 100}}}
		peertest.Start(t, network, "B", peer.Options{
			Self: peertest.Node("b"),
			ShardHandler: func(ctx context.Context, _ raft.ServerID, _ peer.Method, body []byte) ([]byte, error) {
				return peer.ServeJSON(ctx, body[2:], func(_ context.Context, r *StatusRequest) (Status, error) {
					time.Sleep(r.Hold)
					return Status{First: 100, Leads: true, Shards: r.Shards.With(shardmap.Shard{First: 200})}, nil
				})
			},
		})
		c := Client{Net: peertest.Start(t, network, "A", peer.Options{Self: peertest.Node("a")}), Map: ours, ElectionTimeout: time.Second}
		if _, err := c.Status(t.Context(), peer.InShard("b", "an earlier generation"), 100, 0); !errors.Is(err, peer.ErrRefused) {
			t.Errorf("a call for another generation gives %v", err)
		}
		if _, err := c.Status(t.Context(), peer.InShard("b", "B"), 100, time.Minute); err != nil || len(ours.shards) != 3 || ours.leaderOf != 100 {
			t.Errorf("it has learnt %+v, with %v", ours, err)
		}
	})
}

func TestAConversationCarriesAListOnlyWhenTheOtherSideLacksIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var (
			network = new(hosttest.Network)
			ours    = &list{shards: shardmap.Shards{{}, {First: 100}}}
			theirs  = ours.shards
			older   bool // its release knows no digests
			carried string
		)
		peertest.Start(t, network, "B", peer.Options{
			Self: peertest.Node("b"),
			ShardHandler: func(ctx context.Context, _ raft.ServerID, _ peer.Method, body []byte) ([]byte, error) {
				return peer.ServeJSON(ctx, body[2:], func(_ context.Context, r *StatusRequest) (Status, error) {
					theirs, _ = theirs.Merge(r.Shards, shardmap.NoShard)
					s := Status{Shards: theirs, Digest: theirs.Digest()}
					if older {
						s.Digest = 0
					} else if r.Has(s.Digest) {
						s.Shards = nil
					}
					carried += fmt.Sprintf("%d/%d ", len(r.Shards), len(s.Shards))
					return s, nil
				})
			},
		})
		c := Client{Net: peertest.Start(t, network, "A", peer.Options{Self: peertest.Node("a")}), Map: merging{ours}, ElectionTimeout: time.Second}
		conversation := c.Converse(peer.InShard("b", "B"), 100)
		for _, step := range []struct {
			change func()
			want   string
		}{
			{func() {}, "0/0 0/0 0/0 "},
			{func() { theirs = theirs.With(shardmap.Shard{First: 200, Parent: 100}) }, "0/3 0/0 0/0 "},
			{func() { ours.shards = ours.shards.With(shardmap.Shard{First: 50}) }, "4/0 0/0 0/0 "},
			{func() { older = true }, "0/4 4/4 4/4 "},
		} {
			step.change()
			for carried = ""; len(carried) < len(step.want); {
				if _, err := conversation.Status(t.Context(), 0, false); err != nil {
					t.Fatal(err)
				}
			}
			if carried != step.want {
				t.Errorf("the calls and their answers have carried %s, want %s", carried, step.want)
			}
		}
	})
}

type merging struct{ *list }

func (m merging) Learn(heard shardmap.Shards, leaderOf int) {
	m.shards, _ = m.shards.Merge(heard, leaderOf)
}
