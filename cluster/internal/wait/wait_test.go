package wait

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func TestASignalWakesAWaiterOnlyForGoodOnceItsConditionHolds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var (
			s     Signal
			count atomic.Int32
		)
		go func() {
			for range 3 {
				time.Sleep(time.Second)
				count.Add(1)
				s.Broadcast()
			}
		}()
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		began := time.Now()
		if err := s.Until(ctx, func() bool { return count.Load() == 3 }); err != nil || time.Since(began) != 3*time.Second {
			t.Errorf("got %v after %v", err, time.Since(began))
		}
		if err := s.Until(ctx, func() bool { return false }); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("got %v", err)
		}
	})
}

func TestAllRunsAtOnceAndKeepsTheOrder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		began, delays := time.Now(), []time.Duration{3, 1, 2}
		got := All(delays, func(d time.Duration) time.Duration {
			time.Sleep(d)
			return time.Since(began)
		})
		if !slices.Equal(got, delays) {
			t.Errorf("got %v", got)
		}
	})
}
