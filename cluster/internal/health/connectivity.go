package health

import (
	"sync"
	"time"
)

// Connectivity tells clients that wait without a deadline, such as subscribers, that the node has
// been out of touch with its group for as long as a request would wait.
type Connectivity struct {
	timeLeft func(arrived time.Time) time.Duration

	mu        sync.Mutex
	lostSince time.Time // zero while the node is in touch
	lost      chan struct{}
}

// NewConnectivity takes how much longer a request that arrived at some time may wait.
func NewConnectivity(timeLeft func(arrived time.Time) time.Duration) *Connectivity {
	return &Connectivity{timeLeft: timeLeft, lost: make(chan struct{})}
}

// Lost returns a channel that is closed when that time has come. Once the node is in touch again,
// it returns a new channel.
func (c *Connectivity) Lost() <-chan struct{} {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.lost
}

// Note records whether the node is in touch.
func (c *Connectivity) Note(inTouch bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case inTouch && !c.lostSince.IsZero():
		select {
		case <-c.lost:
			c.lost = make(chan struct{})
		default:
		}
		c.lostSince = time.Time{}
	case !inTouch && c.lostSince.IsZero():
		c.lostSince = time.Now()
		go c.expire(c.lostSince)
	}
}

// expire closes the channel when a request from that moment would fail, unless the node is back in touch.
func (c *Connectivity) expire(since time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.lostSince.Equal(since) {
		return
	}
	if left := c.timeLeft(since); left > 0 {
		time.AfterFunc(left, func() { c.expire(since) })
		return
	}
	select {
	case <-c.lost: // by another call for the same moment, on a clock too coarse to tell them apart
	default:
		close(c.lost)
	}
}
