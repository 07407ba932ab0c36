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
	"github.com/zraft/zraft/server/internal/admin"
	"github.com/zraft/zraft/server/internal/clients"
	"github.com/zraft/zraft/server/internal/conn"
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
	w := &webSession{session: session{Client: new(clients.Client), server: b.Server, cluster: b.router.NewClient(), access: granted, remoteAddr: remoteAddr, operator: admin.Operator{Config: &b.admin}}}
	w.sink = w
	return w, nil
}

type webSession struct {
	session
	replies  []byte
	reserved int // of the server's budget, until the next Do
}

// renderedFactor is about how much more than its RESP a reply takes as JSON.
const renderedFactor = 4

// Write implements io.Writer, for the session's replies.
func (w *webSession) Write(p []byte) (int, error) {
	more := max(renderedFactor*(len(w.replies)+len(p)-sendBytes), 0) - w.reserved
	if len(w.replies)+len(p) > w.server.cfg.MaxOutputBytes {
		return 0, resp.ErrTooLarge
	} else if !w.server.budget.Take(more) {
		return 0, conn.ErrNoRoom
	}
	w.replies, w.reserved = append(w.replies, p...), w.reserved+more
	return len(p), nil
}

func (w *webSession) Do(commands ...[]string) []redcon.RESP {
	w.release()
	for _, words := range commands {
		if limit := w.server.cfg.MaxArguments; len(words) > limit {
			w.reject(nil, fmt.Errorf("ERR the limit is %d arguments", limit))
			continue
		}
		args := make([][]byte, len(words))
		for i, word := range words {
			args[i] = []byte(word)
		}
		w.dispatch(args)
	}
	w.endGroup()

	replies := make([]redcon.RESP, 0, len(commands))
	for rest := w.replies; ; {
		n, reply := redcon.ReadNextRESP(rest)
		if n == 0 {
			break
		}
		replies, rest = append(replies, reply), rest[n:]
	}
	for _, words := range commands[len(replies):] {
		replies = append(replies, withheld(words[0], w.broken))
	}
	return replies
}

// withheld stands in for a reply that there was no room for.
func withheld(name string, cause error) redcon.RESP {
	cmd, _ := fsm.Lookup([][]byte{[]byte(name)})
	reads := cmd != nil && cmd.Has(command.Read)
	var message string
	switch crowded := errors.Is(cause, conn.ErrNoRoom); {
	case crowded && reads:
		message = "TRYAGAIN " + strings.TrimPrefix(conn.ErrNoRoom.Error(), "ERR ")
	case crowded:
		message = "UNCERTAIN there was no room for the replies (--max-buffer-bytes); the command may have been applied"
	case reads:
		message = "ERR the reply is larger than --max-output-bytes allows; ask for less"
	default:
		message = "UNCERTAIN the replies were larger than --max-output-bytes allows; the command may have been applied"
	}
	_, reply := redcon.ReadNextRESP(redcon.AppendError(nil, message))
	return reply
}

func (w *webSession) ReadOnly() bool { return w.access == access.ReadOnly }

func (w *webSession) release() {
	w.server.budget.Release(w.reserved)
	w.replies, w.reserved, w.broken = nil, 0, nil
}

func (w *webSession) Close() {
	w.endTransaction()
	w.release()
}
