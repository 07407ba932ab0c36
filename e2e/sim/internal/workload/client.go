//go:build faults

package workload

import (
	"bufio"
	"cmp"
	"context"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/zraft/zraft/e2e/sim/internal/deployment"
	"github.com/zraft/zraft/e2e/sim/internal/network"
	"github.com/zraft/zraft/internal/resp/resptest"
)

// A client speaks RESP to one node until its connection breaks, and then to any other.
type client struct {
	*Clients
	process *network.Process
	on      *deployment.Machine
	conn    net.Conn
	reader  *bufio.Reader
}

func (c *Clients) newClient() *client {
	c.made++
	return &client{Clients: c, process: c.Network.Start(fmt.Sprint(deployment.ClientMachine, c.made))}
}

// Do sends one command on a connection of its own, to a node or to any if that is nil.
func (c *Clients) Do(m *deployment.Machine, args ...string) Reply {
	one := c.newClient()
	defer one.hangUp()
	return one.pipeline(m, args)[0]
}

// Insist repeats a command that is safe to repeat until it is answered, on a node or on any.
func (c *Clients) Insist(m *deployment.Machine, args ...string) (r Reply) {
	c.Await(fmt.Sprintf("an answer to %.60s", fmt.Sprint(args)), func() bool {
		r = c.Do(cmp.Or(m, c.readyNode()), args...)
		return r.OK()
	})
	return r
}

// readyNode returns one as a load balancer would, or any if none is ready.
func (c *Clients) readyNode() *deployment.Machine {
	ready := slices.DeleteFunc(slices.Clone(c.Machines), func(m *deployment.Machine) bool { return !m.Ready() })
	if len(ready) == 0 {
		ready = c.Machines
	}
	return deployment.Pick(c.Rand, ready...)
}

// A Reply is what a client got, or else why it got nothing.
type Reply struct {
	resptest.Value
	broken error
	unsent bool // there was no connection, so the command certainly had no effect
}

func (r Reply) String() string {
	if r.broken != nil {
		return r.broken.Error()
	}
	return r.Value.String()
}

// OK reports whether there was an answer, and it was no error.
func (r Reply) OK() bool { return r.broken == nil && r.Kind != '-' }

// uncertain reports whether a command that failed may have taken effect, or may yet.
func (r Reply) uncertain() bool {
	return r.broken != nil && !r.unsent || strings.HasPrefix(r.Text, "UNCERTAIN ")
}

func (c *client) connect(m *deployment.Machine) error {
	if c.conn != nil && (m == nil || m == c.on) {
		return nil
	}
	if c.hangUp(); m == nil {
		m = deployment.Pick(c.Rand, c.readyNode(), deployment.Pick(c.Rand, c.Machines...))
	}
	ctx, cancel := context.WithTimeout(context.Background(), c.ElectionTimeout)
	defer cancel()
	conn, err := c.process.Dial(ctx, m.RESPAddr())
	if err == nil {
		c.on, c.conn, c.reader = m, conn, bufio.NewReaderSize(conn, 512)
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
func (c *client) pipeline(m *deployment.Machine, commands ...[]string) []Reply {
	replies := make([]Reply, len(commands))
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
			replies[i] = c.receive(c.Timeouts(12) + 2*c.RequestTimeout)
			err = replies[i].broken
		} else {
			replies[i] = Reply{broken: err, unsent: unsent}
		}
	}
	if err != nil || strings.HasPrefix(replies[0].Text, "CLUSTERDOWN ") {
		c.hangUp()
	}
	return replies
}

// receive reads one reply.
func (c *client) receive(within time.Duration) (r Reply) {
	_ = c.conn.SetReadDeadline(time.Now().Add(within))
	if r.Value, r.broken = resptest.Read(c.reader); r.OK() {
		c.Answers++
	}
	return r
}

func (c *client) do(args ...string) Reply { return c.pipeline(nil, args)[0] }
