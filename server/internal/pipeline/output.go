package pipeline

import (
	"io"

	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/server/internal/conn"
)

// SendBytes is how much of a connection's replies is gathered for one write.
const SendBytes = 32 << 10

// Cut returns the reply that has been built in Out, or else the error as a reply.
func (p *Pipeline) Cut(err error) resp.Reply {
	if p.Out.Overflowed() {
		err = resp.ErrOverflow
	}
	if err != nil {
		p.Out.Error(err.Error())
	}
	return p.Out.Cut()
}

// Write writes a reply without a slot. It is for a Render, or for when nothing is in line.
func (p *Pipeline) Write(r resp.Reply) {
	if r.IsError() {
		p.cfg.Stats.CountError(r)
	}
	if p.muted {
		return
	}
	// Any failure is kept in p.err. Most replies do without Stream, whose sink is an allocation.
	if data, ok := r.Rendered(); ok {
		_ = p.gather(data)
	} else {
		_ = r.Stream(p.gather)
	}
}

func (p *Pipeline) gather(data []byte) error {
	if len(p.unsent)+len(data) <= SendBytes {
		p.unsent = append(p.unsent, data...)
	} else {
		p.Send()
		p.transmit(data)
	}
	return p.err
}

// Send passes the replies that have been written to the client.
func (p *Pipeline) Send() {
	p.transmit(p.unsent)
	p.unsent = p.unsent[:0]
}

func (p *Pipeline) transmit(data []byte) {
	if p.err == nil {
		_, p.err = p.sink.Write(data)
	}
}

// Broken reports whether the client can no longer be written to.
func (p *Pipeline) Broken() bool { return p.err != nil }

// Redirect has later replies go to another sink, even if the last one has failed.
func (p *Pipeline) Redirect(sink io.Writer) { p.sink, p.err = sink, nil }

// largeReplyBytes is how much a pipeline may hold in replies without the budget. Most of a
// range or of a long value does not count, as it is only rendered while it is sent.
const largeReplyBytes = 1 << 20

const replyDropped = "UNCERTAIN the command ran, but the server holds too many large requests and unread replies " +
	"to keep its reply (--max-buffer-bytes)"

// hold charges the budget for replies until they are sent, and returns how much. If the
// budget is used up already, each large reply gives way to an error.
func (p *Pipeline) hold(replies []resp.Reply, wrote bool) (size int) {
	budget := p.cfg.Budget
	for i := range replies {
		if replies[i].Size() > largeReplyBytes && budget.Used() >= budget.Limit {
			if replies[i] = resp.Error(conn.ErrNoRoom.Error()); wrote {
				replies[i] = resp.Error(replyDropped)
			}
		}
		size += replies[i].Size()
	}
	if size <= largeReplyBytes {
		return 0
	}
	budget.Overdraw(size)
	return size
}

// A replyMode is what CLIENT REPLY has asked for.
type replyMode struct {
	off  bool
	skip int // commands whose replies are dropped, from the current one on
}

// SetReplyMode answers CLIENT REPLY.
func (p *Pipeline) SetReplyMode(w *resp.Writer, args [][]byte) error {
	switch command.Keyword(args[1]) {
	case "on":
		p.ResetReplyMode()
	case "off":
		p.mode.off = true
	case "skip":
		p.mode.skip = 2
	default:
		return command.ErrSyntax
	}
	w.Status("OK")
	return nil
}

// ResetReplyMode has every command answered again.
func (p *Pipeline) ResetReplyMode() { p.mode = replyMode{} }

// EndCommand must follow each command, so that CLIENT REPLY SKIP covers only one.
func (p *Pipeline) EndCommand() { p.mode.skip = max(p.mode.skip-1, 0) }
