package events

import (
	"context"
	"fmt"
	"reflect"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/view"
	"github.com/zraft/zraft/fsm"
)

func TestAFollowerMissesNothingUnawares(t *testing.T) {
	const entries = 40
	var log Log
	for index := range uint64(entries) {
		log.Append(Event{index + 1, []fsm.Key{{DB: 3, Name: "k"}}, []fsm.Message{{Channel: []byte("c"), Payload: make([]byte, maxPageBytes/3)}}})
	}
	for _, from := range []uint64{0, 30} {
		heard, lost := 0, false
		f := NewFollower(t.Context(), Config{
			Since: from, Filled: func([]fsm.Key) {},
			Published: func(_ uint64, messages []fsm.Message) { heard, lost = heard+len(messages), lost || messages == nil },
		})
		for f.cursor < entries {
			sent := log.page(f.cursor, entries, Request{WithKeys: true})
			got, err := decodePage(sent.encode())
			if err != nil || !reflect.DeepEqual(got, sent) {
				t.Fatalf("a page does not read back: %v", err)
			}
			for range 2 { // as when two have asked at once
				f.deliver("", got)
			}
		}
		if want := entries - max(from, log.lostMessages); uint64(heard) != want || lost != (from == 0) {
			t.Errorf("from %d, it heard %d of %d, and was told of a loss: %v", from, heard, want, lost)
		}
	}
}

// A shard is a Log that a running Follower fetches from.
type shard struct {
	*Follower
	log      Log
	views    *view.Current
	applied  atomic.Uint64
	watchers KeyWatchers
	replaced atomic.Bool // by another group

	subscriptions Subscriptions

	mu    sync.Mutex
	heard []string
}

func follow(t *testing.T, parentIsUp bool) *shard {
	s := &shard{views: view.New(t.Context(), "")}
	s.views.Set(peer.Target{ID: "leader"}, 0)
	s.applied.Store(10)
	hear := func(what string) {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.heard = append(s.heard, what)
	}
	s.Follower = NewFollower(t.Context(), Config{
		Subscriptions: &s.subscriptions,
		Shard:         s, Watchers: &s.watchers, Timeout: func(int) time.Duration { return 2 * time.Second }, Cluster: "B", Since: 10,
		AwaitParent: func() bool { return parentIsUp },
		Filled:      func(keys []fsm.Key) { hear(fmt.Sprintf("%d keys", len(keys))) },
		Published: func(index uint64, messages []fsm.Message) {
			hear(fmt.Sprintf("%d messages at %d", len(messages), index))
		},
	})
	go s.Run()
	return s
}

func (s *shard) Leader() *view.View      { return s.views.Get() }
func (s *shard) Cluster() string         { return map[bool]string{false: "B", true: "C"}[s.replaced.Load()] }
func (s *shard) Distance() time.Duration { return 0 }

func (s *shard) Call(ctx context.Context, _ peer.Target, _ peer.Method, body []byte) ([]byte, error) {
	r, err := DecodeRequest(body)
	return s.log.Serve(ctx, r, s.applied.Load, time.Second/4), err
}

func (s *shard) apply() {
	s.log.Append(Event{s.applied.Load() + 1, []fsm.Key{{Name: "k"}}, []fsm.Message{{Channel: []byte("c")}}})
	s.applied.Add(1)
}

func (s *shard) expect(t *testing.T, want ...string) {
	t.Helper()
	synctest.Wait()
	s.mu.Lock()
	defer s.mu.Unlock()
	if !slices.Equal(s.heard, want) {
		t.Errorf("heard %q, want %q", s.heard, want)
	}
	s.heard = nil
}

func TestKeysArePassedOnFromTheMomentThatTheyAreWatched(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := follow(t, true)
		s.apply()
		s.expect(t, "1 messages at 11")
		stop := s.watchers.Add()
		s.apply()
		s.expect(t, "1 keys", "1 messages at 12")
		stop()
		time.Sleep(2 * watchLinger)
		s.apply()
		s.expect(t, "1 messages at 13")
	})
}

func TestWhatMayBeMissedIsReportedFirst(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := follow(t, false)
		s.expect(t, "0 messages at 10")
		s.log.Restart(20) // as after a snapshot
		s.applied.Store(20)
		s.apply()
		s.expect(t, "0 keys", "0 messages at 20", "1 messages at 21")
	})
}

func TestCatchingUpGivesUpOnAShardThatIsDown(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := follow(t, true)
		s.applied.Store(15)
		if latest := s.Latest(); latest != 15 || !s.CatchUp(latest) || !s.Reached(15) {
			t.Errorf("the latest index is %d, and reached is %v", latest, s.Reached(15))
		}
		s.views.Set(peer.Target{}, 0)
		time.Sleep(time.Second)
		s.apply()
		if s.CatchUp(16) || !s.CatchUp(15) || s.Latest() != 15 {
			t.Error("it claims more than it has passed on, or less")
		}
	})
}

func TestSkippedEventsAreReportedAsMissedAndNeverComeLate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := follow(t, true)
		s.views.Set(peer.Target{}, 0)
		time.Sleep(time.Second)
		s.apply()
		s.apply()
		s.Skip(11)
		s.views.Set(peer.Target{ID: "leader"}, 0)
		s.expect(t, "0 messages at 11", "1 messages at 12")
	})
}

// An index that was given out while the shard was down must not pass for one in the next group's log,
// where it would cover messages that come later.
func TestAnotherGroupsLogIsAGapThatNoIndexCovers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := follow(t, true)
		s.views.Set(peer.Target{}, 0)
		if latest := s.Latest(); latest != 10 {
			t.Errorf("the latest index is %d", latest)
		}
		s.Skip(50)
		s.replaced.Store(true)
		s.applied.Store(3)
		s.views.Set(peer.Target{ID: "refounded"}, 0)
		s.expect(t, fmt.Sprint("0 messages at ", uint64(NewLog)))
		s.apply()
		s.expect(t, "1 messages at 4")
	})
}

func TestOnlyMessagesThatMayHaveASubscriberAreFetched(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := follow(t, true)
		synctest.Wait()
		s.subscriptions.Begin()
		s.apply()
		s.expect(t, "1 messages at 11") // since that request was made before
		s.apply()
		s.expect(t)

		for _, c := range []struct {
			name             string
			pattern, fetched bool
		}{{"c", false, true}, {"d", false, false}, {"c*", true, true}, {"?", true, true}, {"d*", true, false}, {"[c]", true, true}} {
			s.subscriptions.Add(c.name, c.pattern)
			began, mark := time.Now(), s.Latest()
			if s.apply(); c.fetched {
				s.expect(t, fmt.Sprint("1 messages at ", mark+1))
			} else {
				s.expect(t)
			}
			if time.Since(began) > 0 {
				t.Errorf("%q has waited for a request that was held", c.name)
			}
			s.subscriptions.Remove(c.name, c.pattern)
		}
	})
}

func TestAFilterStaysSmall(t *testing.T) {
	var s Subscriptions
	s.Begin()
	for i := range 100_000 {
		if s.Add(fmt.Sprint("channel", i), false); i%500 > 0 {
			continue
		}
		sent := Request{follower: 1, filter: s.filter()}.encode()
		if r, err := DecodeRequest(sent); err != nil || len(sent) > 2100 || !r.filter.passes(fmt.Append(nil, "channel", i/2)) {
			t.Fatalf("with %d channels, a request of %d bytes gives %v, or leaves one out", i, len(sent), err)
		}
	}
}
