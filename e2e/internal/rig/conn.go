package rig

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"time"

	"github.com/zraft/zraft/internal/resp/resptest"
)

// A Conn is a bare RESP connection. It never retries or interprets a reply.
type Conn struct {
	net.Conn
	t       TB // nil unless it came from Connect
	reader  *bufio.Reader
	timeout time.Duration
}

// Dial connects, and signs in if there is a password. Each exchange may then
// take as long as the timeout.
func Dial(addr, password string, timeout time.Duration) (*Conn, error) {
	socket, err := net.DialTimeout("tcp", addr, timeout)
	if err != nil {
		return nil, err
	}
	c := &Conn{Conn: socket, reader: bufio.NewReader(socket), timeout: timeout}
	if password == "" {
		return c, nil
	}
	if reply, err := c.Try("AUTH", password); err != nil || reply.Kind == '-' {
		_ = c.Close()
		return nil, fmt.Errorf("AUTH gave %q: %w", reply, err)
	}
	return c, nil
}

// Connect is like Dial, for a connection whose failure fails the test.
func Connect(t TB, addr, password string) *Conn {
	t.Helper()
	var c *Conn
	Eventually(t, "a connection to "+addr, func() (err error) {
		c, err = Dial(addr, password, Timeout)
		return err
	})
	c.t = t
	t.Cleanup(func() { _ = c.Close() })
	return c
}

// TrySend writes bytes as they are.
func (c *Conn) TrySend(raw string) error {
	_ = c.SetWriteDeadline(time.Now().Add(c.timeout))
	_, err := io.WriteString(c, raw)
	return err
}

// TryReceive reads one reply.
func (c *Conn) TryReceive() (resptest.Value, error) {
	_ = c.SetReadDeadline(time.Now().Add(c.timeout))
	return resptest.Read(c.reader)
}

// Try runs one command.
func (c *Conn) Try(args ...string) (resptest.Value, error) {
	if err := c.TrySend(resptest.Encode(args...)); err != nil {
		return resptest.Value{}, err
	}
	return c.TryReceive()
}

// SendRaw writes bytes as they are.
func (c *Conn) SendRaw(raw string) {
	c.t.Helper()
	if err := c.TrySend(raw); err != nil {
		c.t.Fatalf("send: %v", err)
	}
}

// Send writes a command without waiting for its reply.
func (c *Conn) Send(args ...string) {
	c.t.Helper()
	c.SendRaw(resptest.Encode(args...))
}

// Receive reads one reply.
func (c *Conn) Receive() resptest.Value {
	c.t.Helper()
	reply, err := c.TryReceive()
	if err != nil {
		c.t.Fatalf("receive: %v", err)
	}
	return reply
}

// Do runs one command.
func (c *Conn) Do(args ...string) resptest.Value {
	c.t.Helper()
	c.Send(args...)
	return c.Receive()
}

// Pipeline sends the commands in one write, and then reads their replies.
func (c *Conn) Pipeline(commands ...[]string) []resptest.Value {
	c.t.Helper()
	var raw []byte
	for _, args := range commands {
		raw = append(raw, resptest.Encode(args...)...)
	}
	c.SendRaw(string(raw))
	replies := make([]resptest.Value, len(commands))
	for i := range replies {
		replies[i] = c.Receive()
	}
	return replies
}

// Rest reads until the server closes the connection.
func (c *Conn) Rest() string {
	c.t.Helper()
	_ = c.SetReadDeadline(time.Now().Add(c.timeout))
	rest, err := io.ReadAll(c.reader)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		c.t.Fatalf("the connection stayed open after %.200q", rest)
	}
	return string(rest)
}
