package server

import (
	"errors"
	"fmt"
	"strings"

	"github.com/tidwall/redcon"

	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/server/internal/access"
	"github.com/zraft/zraft/server/internal/clients"
	"github.com/zraft/zraft/server/internal/conn"
	"github.com/zraft/zraft/server/internal/pipeline"
	"github.com/zraft/zraft/server/internal/web"
)

// A backend is the web.Backend. It gives HTTP clients the same sessions that
// RESP clients have, with a buffer in place of a socket.
type backend struct{ *Server }

func (b backend) MaxRequestBytes() int { return b.cfg.MaxRequestBytes }

func (b backend) Reserve(bytes int) (func(), error) {
	if !b.budget.Take(bytes) {
		return nil, conn.ErrNoRoom
	}
	return func() { b.budget.Release(bytes) }, nil
}

func (b backend) Open(password, remoteAddr string) (web.Session, error) {
	granted := b.passwords.Grants(password)
	if granted == access.None {
		return nil, web.ErrUnauthorized
	}
	replies := &replyBuffer{budget: &b.budget, limit: b.cfg.MaxOutputBytes}
	c := b.newSession(nil, new(clients.Client), remoteAddr, replies)
	c.access = granted
	return webSession{c, replies}, nil
}

type webSession struct {
	session *session
	replies *replyBuffer
}

func (w webSession) Do(commands ...[]string) []redcon.RESP {
	c := w.session
	w.replies.reset()
	c.pipeline.Redirect(w.replies)
	for _, words := range commands {
		if limit := c.server.cfg.MaxArguments; len(words) > limit {
			c.answer(c.multi.Reject(nil, fmt.Errorf("ERR the limit is %d arguments", limit)))
			continue
		}
		args := make([][]byte, len(words))
		for i, word := range words {
			args[i] = []byte(word)
		}
		c.dispatch(args)
	}
	c.endGroup()

	replies := make([]redcon.RESP, 0, len(commands))
	for rest := w.replies.data; ; {
		n, reply := redcon.ReadNextRESP(rest)
		if n == 0 {
			break
		}
		replies, rest = append(replies, reply), rest[n:]
	}
	for _, words := range commands[len(replies):] {
		replies = append(replies, withheld(words[0], w.replies.err))
	}
	return replies
}

func (w webSession) ReadOnly() bool { return w.session.access == access.ReadOnly }

func (w webSession) Close() {
	w.session.multi.End()
	w.replies.reset()
}

// A replyBuffer collects the replies to one call of Do. They are charged to the budget until the next.
type replyBuffer struct {
	budget   *conn.Budget
	limit    int
	data     []byte
	reserved int
	err      error // why the later replies are missing
}

func (b *replyBuffer) Write(p []byte) (int, error) {
	const jsonFactor = 4 // about how much more than its RESP a reply takes as JSON
	size := len(b.data) + len(p)
	switch more := max(jsonFactor*(size-pipeline.SendBytes), 0) - b.reserved; {
	case size > b.limit:
		b.err = resp.ErrTooLarge
	case more > 0 && !b.budget.Take(more):
		b.err = conn.ErrNoRoom
	default:
		b.data, b.reserved = append(b.data, p...), b.reserved+more
		return len(p), nil
	}
	return 0, b.err
}

func (b *replyBuffer) reset() {
	b.budget.Release(b.reserved)
	b.data, b.reserved, b.err = nil, 0, nil
}

// withheld stands in for a reply that there was no room for.
func withheld(name string, cause error) redcon.RESP {
	cmd, _ := fsm.Lookup([][]byte{[]byte(name)})
	reads := cmd != nil && cmd.Has(command.Read)
	var message string
	switch noRoom := errors.Is(cause, conn.ErrNoRoom); {
	case noRoom && reads:
		message = "TRYAGAIN " + strings.TrimPrefix(conn.ErrNoRoom.Error(), "ERR ")
	case noRoom:
		message = "UNCERTAIN there was no room for the replies (--max-buffer-bytes); the command may have been applied"
	case reads:
		message = "ERR the reply is larger than --max-output-bytes allows; ask for less"
	default:
		message = "UNCERTAIN the replies were larger than --max-output-bytes allows; the command may have been applied"
	}
	_, reply := redcon.ReadNextRESP(redcon.AppendError(nil, message))
	return reply
}
