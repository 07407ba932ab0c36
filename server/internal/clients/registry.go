// Package clients is the register of a node's RESP connections, and answers CLIENT.
//
// Each connection's goroutine works on its own state without a lock, and publishes a copy
// after each group of commands. Other connections see only that copy. IDs rise in the
// order of arrival, and are never used twice.
package clients

import (
	"cmp"
	"maps"
	"slices"
	"sync"
	"time"
)

// A Registry holds the connected clients. It is safe for concurrent use.
type Registry struct {
	limit int
	live  sync.WaitGroup

	mu     sync.Mutex
	byID   map[int64]*Client
	lastID int64
	closed bool
}

// NewRegistry returns a Registry with room for limit clients.
func NewRegistry(limit int) *Registry { return &Registry{limit: limit, byID: map[int64]*Client{}} }

// Add registers a connection. It returns nil if the registry is full or closed.
func (r *Registry) Add(conn Conn) *Client {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.closed || len(r.byID) >= r.limit {
		return nil
	}
	r.lastID++
	c := &Client{ID: r.lastID, conn: conn, created: time.Now()}
	c.Publish(Status{Queued: -1})
	r.byID[c.ID] = c
	r.live.Add(1)
	return c
}

// Remove forgets a client whose connection has ended.
func (r *Registry) Remove(c *Client) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.byID, c.ID)
	r.live.Done()
}

// Len returns how many clients there are.
func (r *Registry) Len() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(r.byID)
}

// all returns the clients, oldest first.
func (r *Registry) all() []*Client {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.SortedFunc(maps.Values(r.byID), func(a, b *Client) int { return cmp.Compare(a.ID, b.ID) })
}

// Close admits no more clients, and calls end on the connection of each present one.
func (r *Registry) Close(end func(Conn)) {
	r.mu.Lock()
	r.closed = true
	r.mu.Unlock()
	for _, c := range r.all() {
		end(c.conn)
	}
}

// Wait returns once every client has been removed.
func (r *Registry) Wait() { r.live.Wait() }
