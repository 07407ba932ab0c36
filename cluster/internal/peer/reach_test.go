package peer

import (
	"context"
	"net"
	"testing"
	"testing/synctest"
	"time"
)

func TestAMachineThatReturnsIsReachedThoughADialStillHangs(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const electionTimeout, down = 100 * time.Millisecond, 750 * time.Millisecond
		began := time.Now()
		n := New(Options{CallTimeout: 4 * electionTimeout, Dial: func(ctx context.Context, _ string) (net.Conn, error) {
			if time.Since(began) < down {
				<-ctx.Done()
				return nil, ctx.Err()
			}
			conn, _ := net.Pipe()
			return conn, nil
		}})
		if _, err := n.reach(t.Context(), "a"); err != nil || time.Since(began) > down+electionTimeout {
			t.Errorf("got %v after %v", err, time.Since(began))
		}
	})
}
