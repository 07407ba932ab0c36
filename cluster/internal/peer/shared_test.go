package peer_test

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/peer/peertest"
	"github.com/zraft/zraft/internal/host/hosttest"
)

// startPair returns a node, and one of another shard that echoes each call after so many seconds as its body has bytes.
func startPair(t *testing.T) (a, b *peer.Network, to peer.Target) {
	network := new(hosttest.Network)
	b = peertest.Start(t, network, "B", peer.Options{
		Self: peertest.Node("b"),
		ShardHandler: func(ctx context.Context, _ raft.ServerID, _ peer.Method, body []byte) ([]byte, error) {
			select {
			case <-time.After(time.Duration(len(body)) * time.Second):
			case <-ctx.Done():
			}
			return body, nil
		},
	})
	return peertest.Start(t, network, "A", peer.Options{Self: peertest.Node("a")}), b, peer.InShard("b", "B")
}

func TestAnyNumberOfCallsTakesAFewConnections(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b, to := startPair(t)
		var calls sync.WaitGroup
		for i := range 2000 {
			calls.Go(func() {
				call := a.CallShared
				if i%10 == 0 {
					call = a.Call
				}
				if got, err := call(t.Context(), to, peer.ReadRemote, fmt.Append(nil, i)); err != nil || string(got) != fmt.Sprint(i) {
					t.Errorf("call %d gets %q, %v", i, got, err)
				}
			})
		}
		synctest.Wait()
		if n := b.Connections(); n != 1+peer.MaxCallsToShard {
			t.Errorf("there are %d connections", n)
		}
		began := time.Now()
		if _, err := a.Call(t.Context(), to, peer.ShardStatus, nil); err != nil || time.Since(began) > 0 {
			t.Errorf("a call of another method gets %v after %v", err, time.Since(began))
		}
		calls.Wait()
	})
}

func TestASharedCallWaitsForNoOtherAndOutlastsNoFailure(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, _, to := startPair(t)
		ctx, giveUp := context.WithCancel(t.Context())
		slow := make(chan error)
		go func() {
			_, err := a.CallShared(ctx, to, peer.ReadRemote, make([]byte, 100))
			slow <- err
		}()
		for _, step := range []func(){synctest.Wait, giveUp} {
			step()
			synctest.Wait()
			began := time.Now()
			if _, err := a.CallShared(t.Context(), to, peer.ReadRemote, nil); err != nil || time.Since(began) > 0 {
				t.Errorf("a quick call gets %v after %v", err, time.Since(began))
			}
		}
		if err := <-slow; err == nil || errors.Is(err, peer.ErrRefused) {
			t.Errorf("a call that was given up gets %v", err)
		}
		if _, err := a.CallShared(t.Context(), peer.InShard("b", "another"), peer.ReadRemote, nil); !errors.Is(err, peer.ErrRefused) {
			t.Errorf("a call to another generation gets %v", err)
		}
	})
}
