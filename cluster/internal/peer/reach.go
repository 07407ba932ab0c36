package peer

import (
	"context"
	"net"
	"time"
)

// attemptsPerTimeout is how many dials may begin within CallTimeout, which makes one for each election timeout.
const attemptsPerTimeout = 4

// reach dials an address, and dials again beside that for as long as nothing answers. A dial that began while
// a machine was down may hang on after its return, and a node that starts listens only briefly for its callers.
func (n *Network) reach(ctx context.Context, addr string) (net.Conn, error) {
	type attempt struct {
		conn net.Conn
		err  error
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	first, done := make(chan attempt), make(chan struct{})
	defer close(done)
	for again := time.Tick(n.CallTimeout / attemptsPerTimeout); ; {
		go func() {
			conn, err := n.Dial(ctx, addr)
			select {
			case first <- attempt{conn, err}:
			case <-done:
				if err == nil {
					_ = conn.Close()
				}
			}
		}()
		select {
		case a := <-first:
			return a.conn, a.err
		case <-again:
		}
	}
}
