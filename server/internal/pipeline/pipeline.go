// Package pipeline sends a connection's commands to the cluster together, and writes their replies in order.
//
// Every command takes one reply slot, whether the cluster answers it or the session has
// done so already, and slots are written strictly in order. The operations of all slots go
// to the cluster as one request. That passes through the log if any of them writes, so the
// reads among the writes cost no extra round.
//
// The cluster may run only the first part of a heavy request, to give other clients a
// turn. The rest is then sent again. Once the client cannot be written to, no more is sent.
package pipeline

import (
	"io"
	"slices"
	"time"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/server/internal/conn"
)

// Stats is told of each request, and of each error reply.
type Stats interface {
	TimeRequest(writes bool, took time.Duration)
	CountError(resp.Reply)
}

// Config connects a Pipeline to the rest of the server.
type Config struct {
	// Run has the cluster run a request, or its first part.
	Run func(r cluster.Request, writes bool) ([]resp.Reply, error)
	// Timed is told how long each command waited for the cluster.
	Timed  func(args [][]byte, took time.Duration)
	Stats  Stats
	Budget *conn.Budget
}

// A Pipeline is the commands that a connection has taken but not answered. One goroutine uses it.
type Pipeline struct {
	// Out is where the session builds its own replies. Out.RESP3 is the connection's protocol.
	Out resp.Writer

	cfg     Config
	request cluster.Request
	writes  bool // some operation in the request does
	slots   []replySlot
	mode    replyMode

	sink   io.Writer
	unsent []byte
	muted  bool  // the slot that is being written has been muted by CLIENT REPLY
	err    error // why no more can be sent
}

// A Render writes the reply to a command in its own way, given the replies to its operations.
// It is not called if the request has failed.
type Render func(replies []resp.Reply)

// A replySlot is the place of one command's reply.
type replySlot struct {
	ops    int        // how many of the request's operations are the command's
	end    int        // where those end in the request's bytes
	reply  resp.Reply // if there are none
	render Render     // nil to pass the one reply on as it is
	writes bool
	muted  bool

	args   [][]byte // of a single command
	queued []fsm.Op // of a transaction
}

// New returns a Pipeline that writes replies to sink.
func New(cfg Config, sink io.Writer) *Pipeline { return &Pipeline{cfg: cfg, sink: sink} }

// Add puts a command for the state machine in line. Render may be nil.
func (p *Pipeline) Add(op fsm.Op, writes bool, render Render) {
	p.request.Ops = op.Append(p.request.Ops)
	p.addSlot(replySlot{ops: 1, writes: writes, render: render, args: op.Args})
}

// AddTransaction is like Add, for the operation that begins a transaction and those that it guards.
func (p *Pipeline) AddTransaction(begin fsm.Op, queued []fsm.Op, writes bool, render Render) {
	p.request.Ops = begin.Append(p.request.Ops)
	for _, op := range queued {
		p.request.Ops = op.Append(p.request.Ops)
	}
	p.addSlot(replySlot{ops: 1 + len(queued), writes: writes, render: render, queued: queued})
}

// AddReply puts a reply that is known already in line.
func (p *Pipeline) AddReply(r resp.Reply) { p.addSlot(replySlot{reply: r}) }

func (p *Pipeline) addSlot(s replySlot) {
	s.end, s.muted = len(p.request.Ops), p.mode.off || p.mode.skip > 0
	p.slots, p.writes = append(p.slots, s), p.writes || s.writes
	p.request.Count += s.ops
}

// Writes reports whether any command in line writes.
func (p *Pipeline) Writes() bool { return p.writes }

// ExpectCostlyReads keeps the reads that are added next out of the log, and on this node.
// The caller should flush after them, so that one large reply is in memory at a time.
func (p *Pipeline) ExpectCostlyReads() {
	if p.writes {
		p.Flush()
	}
	p.request.Costly = true
}

const (
	maxIdleSlots = 256 // that a pipeline keeps for its next commands
	// After a turn this slow, the client gets its replies at once. If it has gone, that is how the session finds out.
	slowTurn = 20 * time.Millisecond
)

// Flush runs the commands in line, and writes their replies. The last of those may wait for Send.
func (p *Pipeline) Flush() {
	if len(p.slots) == 0 {
		return
	}
	rest := p.request
	rest.Divisible = true
	for slots := p.slots; len(slots) > 0 && p.err == nil; {
		answered, ran, took := p.runTurn(rest, slots)
		rest.Ops, rest.Count = p.request.Ops[slots[answered-1].end:], rest.Count-ran
		if slots = slots[answered:]; len(slots) > 0 || took > slowTurn {
			p.Send()
		}
	}
	if clear(p.slots); cap(p.slots) > maxIdleSlots {
		p.slots = nil
	}
	// The next request gets a new buffer, since a late attempt may still be sending the old one.
	p.request = cluster.Request{Ops: make([]byte, 0, min(len(p.request.Ops), SendBytes))}
	p.slots, p.writes, p.Out = p.slots[:0], false, resp.Writer{RESP3: p.Out.RESP3}
}

// runTurn sends one request, and writes the slots that its replies fill. A failure fills them
// all. It returns how many slots those were, and how many operations ran.
func (p *Pipeline) runTurn(r cluster.Request, slots []replySlot) (answered, ran int, took time.Duration) {
	var (
		replies []resp.Reply
		err     error
		writes  = slices.ContainsFunc(slots, func(s replySlot) bool { return s.writes })
	)
	if r.Count > 0 {
		began := time.Now()
		replies, err = p.cfg.Run(r, writes)
		took = time.Since(began)
		p.cfg.Stats.TimeRequest(p.writes, took)
	}
	for left := len(replies); answered < len(slots) && (err != nil || slots[answered].ops <= left); answered++ {
		left -= slots[answered].ops
		p.reportTime(&slots[answered], took)
	}
	if held := p.hold(replies, writes); held > 0 {
		defer p.cfg.Budget.Release(held)
	}
	p.writeSlots(slots[:answered], replies, err)
	return answered, len(replies), took
}

func (p *Pipeline) reportTime(s *replySlot, took time.Duration) {
	if s.args != nil {
		p.cfg.Timed(s.args, took)
	}
	for _, op := range s.queued {
		p.cfg.Timed(op.Args, took)
	}
}

func (p *Pipeline) writeSlots(slots []replySlot, replies []resp.Reply, err error) {
	for _, s := range slots {
		switch p.muted = s.muted; {
		case s.ops == 0:
			p.Write(s.reply)
		case err != nil && s.writes:
			p.Write(resp.Error(err.Error()))
		case err != nil: // a read leaves nothing to be uncertain about
			p.Write(resp.Error(cluster.ErrUnavailable.Error()))
		case s.render != nil:
			s.render(replies[:s.ops])
		default:
			p.Write(replies[0])
		}
		replies = replies[min(s.ops, len(replies)):]
	}
	p.muted = false
}
