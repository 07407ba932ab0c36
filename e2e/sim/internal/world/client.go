//go:build faults

package world

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"strings"
	"time"

	"github.com/zraft/zraft/e2e/sim/internal/network"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/resp/resptest"
)

// A workload is clients that judge their own replies, and fail the run at one that breaks a guarantee.
type workload interface {
	start()
	// mayLoseAllBut comes just before a new epoch. Of the shard that the state is from, only what
	// the state holds is sure to be kept.
	mayLoseAllBut(survivor *fsm.State)
	// check comes when the cluster has healed, and the clients have stopped.
	check()
}

// clientMachine begins the name of each machine that a client is on. No fault falls on those.
const clientMachine = "_client"

// A client speaks RESP to one node until its connection breaks, and then to any other.
type client struct {
	*world
	rand    *rand.Rand
	process *network.Process
	on      *machine
	conn    net.Conn
	reader  *bufio.Reader
}

func (w *world) newClient() *client {
	w.counts.clients++
	return &client{world: w, rand: w.newRand(), process: w.network.Start(fmt.Sprint(clientMachine, w.counts.clients))}
}

// runClients starts so many clients, which each take one step after another until the world stops.
func (w *world) runClients(n int, step func(c *client, number int)) {
	for number := range n {
		c, pause := w.newClient(), pick(w.rand, []time.Duration{w.electionTimeout / 8, w.electionTimeout / 2})
		w.clients.Go(func() {
			defer c.hangUp()
			for !w.stopping {
				step(c, number)
				if time.Sleep(w.upTo(pause)); c.rand.IntN(100) == 0 {
					c.hangUp()
				}
			}
		})
	}
}

// A reply is what a client got, or else why it got nothing.
type reply struct {
	resptest.Value
	broken error
	unsent bool // there was no connection, so the command certainly had no effect
}

func (r reply) String() string {
	if r.broken != nil {
		return r.broken.Error()
	}
	return r.Value.String()
}

func (r reply) ok() bool { return r.broken == nil && r.Kind != '-' }

// uncertain reports whether a command that failed may have taken effect, or may yet.
func (r reply) uncertain() bool {
	return r.broken != nil && !r.unsent || strings.HasPrefix(r.Text, "UNCERTAIN ")
}

func (c *client) connect(m *machine) error {
	if c.conn != nil && (m == nil || m == c.on) {
		return nil
	}
	if c.hangUp(); m == nil {
		m = pick(c.rand, c.machines)
	}
	ctx, cancel := context.WithTimeout(context.Background(), c.electionTimeout)
	defer cancel()
	conn, err := c.process.Dial(ctx, m.respAddr())
	if err == nil {
		c.on, c.conn, c.reader = m, conn, bufio.NewReader(conn)
	}
	return err
}

func (c *client) hangUp() {
	if c.conn != nil {
		_ = c.conn.Close()
		c.conn = nil
	}
}

// pipeline sends commands together to a node, or to any if that is nil.
func (c *client) pipeline(m *machine, commands ...[]string) []reply {
	replies := make([]reply, len(commands))
	err := c.connect(m)
	unsent := err != nil
	if err == nil {
		var request strings.Builder
		for _, words := range commands {
			request.WriteString(resptest.Encode(words...))
		}
		_, err = io.WriteString(c.conn, request.String())
	}
	for i := range replies {
		if err == nil {
			replies[i] = c.receive(3 * c.requestTimeout)
			err = replies[i].broken
		} else {
			replies[i] = reply{broken: err, unsent: unsent}
		}
	}
	if err != nil {
		c.hangUp()
	}
	return replies
}

// receive reads one reply.
func (c *client) receive(within time.Duration) (r reply) {
	_ = c.conn.SetReadDeadline(time.Now().Add(within))
	if r.Value, r.broken = resptest.Read(c.reader); r.ok() {
		c.counts.answered++
	}
	return r
}

func (c *client) do(args ...string) reply { return c.doOn(nil, args...) }

func (c *client) doOn(m *machine, args ...string) reply { return c.pipeline(m, args)[0] }

// insist repeats a command that changes nothing until it is answered.
func (c *client) insist(args ...string) (r reply) {
	c.await(fmt.Sprint("an answer to ", args), func() bool {
		r = c.do(args...)
		return r.ok()
	})
	return r
}
