package clients

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/server/internal/pubsub"
)

// A Conn is a client's connection. Only its own goroutine may call Abandon.
type Conn interface {
	RemoteAddr() net.Addr
	LocalAddr() net.Addr
	Abandon()   // ends it after the current command
	Interrupt() // ends it after the commands that have arrived
	Kill()      // ends it at once
}

// A Status is what a client's session tells CLIENT LIST about itself.
type Status struct {
	DB            int
	RESP3, Stale  bool
	Subscriptions pubsub.Counts
	Queued        int // commands in its transaction, or -1 outside MULTI
	Watched       int // keys
	LastCommand   string
}

// Names are what a client has said about itself.
type Names struct{ Name, libName, libVersion string }

// A Client is one entry of a Registry. Its exported fields and methods are for the
// goroutine of its connection. The zero value is a client that is not registered.
type Client struct {
	ID int64
	Names
	conn    Conn
	created time.Time

	mu        sync.Mutex
	names     Names // as last published
	status    Status
	active    time.Time    // when that was
	unblocked chan<- error // nil unless it is blocked
}

// Publish lets other clients see this one as it is now.
func (c *Client) Publish(status Status) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.names, c.status, c.active = c.Names, status, time.Now()
}

// Block marks the client as blocked until done is called. If CLIENT UNBLOCK ends its
// wait, the channel gets the error to reply with, or nil to act as if the time were up.
func (c *Client) Block() (unblocked <-chan error, done func()) {
	ch := make(chan error, 1)
	c.swapUnblocked(ch)
	return ch, func() { c.swapUnblocked(nil) }
}

// unblock ends the client's wait, and reports whether it had one.
func (c *Client) unblock(cause error) bool {
	ch := c.swapUnblocked(nil)
	if ch != nil {
		ch <- cause
	}
	return ch != nil
}

func (c *Client) swapUnblocked(ch chan<- error) chan<- error {
	c.mu.Lock()
	defer c.mu.Unlock()
	ch, c.unblocked = c.unblocked, ch
	return ch
}

func (c *Client) subscribed() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.status.Subscriptions.Any()
}

// describe returns the client's line in CLIENT LIST.
func (c *Client) describe() string {
	c.mu.Lock()
	defer c.mu.Unlock()
	s, flags, protocol := c.status, "", 2
	if s.Queued >= 0 {
		flags += "x"
	}
	if s.Subscriptions.Any() {
		flags += "P"
	}
	if c.unblocked != nil {
		flags += "b"
	}
	if s.Stale {
		flags += "r"
	}
	if s.RESP3 {
		protocol = 3
	}
	// Client libraries insist on some fields that have no meaning here. They are zero.
	return fmt.Sprintf("id=%d addr=%s laddr=%s name=%s age=%d idle=%d flags=%s db=%d sub=%d psub=%d ssub=%d multi=%d watch=%d "+
		"qbuf=0 qbuf-free=0 argv-mem=0 multi-mem=0 obl=0 oll=0 omem=0 tot-mem=0 events=r cmd=%s user=default redir=-1 resp=%d lib-name=%s lib-ver=%s\n",
		c.ID, c.conn.RemoteAddr(), c.conn.LocalAddr(), c.names.Name, secondsSince(c.created), secondsSince(c.active), cmp.Or(flags, "N"), s.DB,
		s.Subscriptions[pubsub.Channel], s.Subscriptions[pubsub.Pattern], s.Subscriptions[pubsub.Shard], s.Queued, s.Watched,
		cmp.Or(s.LastCommand, "NULL"), protocol, c.names.libName, c.names.libVersion)
}

func secondsSince(t time.Time) int64 { return int64(time.Since(t) / time.Second) }

// Info answers CLIENT INFO, with what was last published.
func (c *Client) Info(w *resp.Writer, _ [][]byte) error {
	w.Text(c.describe())
	return nil
}

// GetID answers CLIENT ID.
func (c *Client) GetID(w *resp.Writer, _ [][]byte) error {
	w.Int64(c.ID)
	return nil
}

// GetName answers CLIENT GETNAME.
func (c *Client) GetName(w *resp.Writer, _ [][]byte) error {
	if c.Name == "" {
		w.Null()
	} else {
		w.String(c.Name)
	}
	return nil
}

// SetName answers CLIENT SETNAME.
func (c *Client) SetName(w *resp.Writer, args [][]byte) error {
	if err := CheckName(args[1]); err != nil {
		return err
	}
	c.Name = string(args[1])
	w.Status("OK")
	return nil
}

// SetInfo answers CLIENT SETINFO.
func (c *Client) SetInfo(w *resp.Writer, args [][]byte) error {
	field := &c.libName
	if command.Is(args[1], "lib-ver") {
		field = &c.libVersion
	} else if !command.Is(args[1], "lib-name") {
		return fmt.Errorf("ERR Unrecognized option '%s'", command.Excerpt(args[1]))
	}
	if CheckName(args[2]) != nil {
		return fmt.Errorf("ERR %s cannot contain spaces, newlines or special characters.", args[1])
	}
	*field = string(args[2])
	w.Status("OK")
	return nil
}

// CheckName refuses a name that cannot stand as a value in CLIENT LIST.
func CheckName(name []byte) error {
	const maxBytes = 1024
	if len(name) > maxBytes || slices.ContainsFunc(name, func(c byte) bool { return c < '!' || c > '~' }) {
		return errors.New("ERR Client names cannot contain spaces, newlines or special characters.")
	}
	return nil
}
