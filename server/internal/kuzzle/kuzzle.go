// Package kuzzle speaks the memory-storage part of Kuzzle's API, over HTTP and
// WebSocket. Each action only picks the words of a Redis command.
package kuzzle

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"net/http"
	"slices"
	"strings"
	"sync"

	"github.com/tidwall/redcon"

	"github.com/zraft/zraft/server/internal/web"
)

// An API serves one node's clients.
type API struct {
	backend web.Backend
	node    string
	ctx     context.Context // ends when sockets should close
	sockets sync.WaitGroup
}

// New returns an API that names itself as the given node.
func New(ctx context.Context, backend web.Backend, node string) *API {
	return &API{backend: backend, node: node, ctx: ctx}
}

// Wait returns once all sockets have closed.
func (a *API) Wait() { a.sockets.Wait() }

// A query is a request in the form that both protocols come to, and its answer.
type query struct {
	envelope
	top   object
	body  json.RawMessage
	token string
	words []string // the command to run, unless the answer is known already
}

type envelope struct {
	RequestID  string          `json:"requestId"`
	Room       string          `json:"room,omitempty"` // by which the SDK matches a reply on a socket
	Status     int             `json:"status"`
	Error      *apiError       `json:"error"`
	Controller *string         `json:"controller"`
	Action     *string         `json:"action"`
	Index      *string         `json:"index"`
	Collection *string         `json:"collection"`
	Volatile   json.RawMessage `json:"volatile"`
	Node       string          `json:"node"`
	Headers    struct{}        `json:"headers"`
	Result     json.RawMessage `json:"result"`
}

func (a *API) newQuery(id string) *query {
	return &query{envelope: envelope{RequestID: cmp.Or(id, rand.Text()), Status: http.StatusOK, Node: a.node}, top: object{}}
}

func (q *query) fail(err error) {
	q.words, q.Error = nil, asAPIError(err)
	q.Status = q.Error.Status
}

func toJSON[T any](value T) json.RawMessage {
	data, _ := json.Marshal(value) // of types that cannot fail
	return data
}

// open takes a password as it is, or after two dots: the SDK refuses a token that
// is not shaped like a JWT.
func (a *API) open(token, remoteAddr string) (web.Session, error) {
	session, err := a.backend.Open(token, remoteAddr)
	if parts := strings.SplitN(token, ".", 3); err != nil && len(parts) == 3 {
		session, err = a.backend.Open(parts[2], remoteAddr)
	}
	if err != nil && token != "" {
		err = invalidToken.with()
	}
	return session, err
}

// prepare turns a query into a command, or answers it.
func (a *API) prepare(q *query) {
	b := &builder{top: q.top}
	if len(q.body) > 0 && json.Unmarshal(q.body, &b.body) != nil {
		b.fail(invalidType, "body", "object")
	}
	controller, name := *q.Controller, *q.Action
	i := slices.IndexFunc(actions, func(known action) bool { return known.name == name })
	switch {
	case (controller == "ms" || controller == "memoryStorage") && i >= 0:
		b.add(name)
		actions[i].arguments(b)
		q.words = b.words
	case controller == "auth" && name == "checkToken":
		token, _ := scalar(b.body.get("token"))
		q.Result = a.checkToken(cmp.Or(token, q.token))
	case controller == "server" && name == "publicApi":
		q.Result = publicAPI()
	case slices.Contains([]string{"ms", "memoryStorage", "auth", "server"}, controller):
		b.fail(unknownAction, controller, name)
	default:
		b.fail(unknownController, controller)
	}
	if b.err != nil {
		q.Result = nil
		q.fail(b.err)
	}
}

func (a *API) checkToken(token string) json.RawMessage {
	type validity struct {
		Valid     bool   `json:"valid"`
		Kuid      string `json:"kuid,omitempty"`
		ExpiresAt int    `json:"expiresAt,omitempty"`
		State     string `json:"state,omitempty"`
	}
	const anonymous, never = "-1", -1
	if token == "" {
		return toJSON(validity{Valid: true, Kuid: anonymous, ExpiresAt: never})
	}
	session, err := a.open(token, "")
	if err != nil {
		return toJSON(validity{State: err.Error()})
	}
	session.Close()
	return toJSON(validity{Valid: true, Kuid: "default", ExpiresAt: never})
}

// run answers prepared queries that have one token, as one pipeline.
func (a *API) run(queries []*query, remoteAddr string) {
	queries = slices.DeleteFunc(slices.Clone(queries), func(q *query) bool { return q.words == nil })
	if len(queries) == 0 {
		return
	}
	session, err := a.open(queries[0].token, remoteAddr)
	if err != nil {
		for _, q := range queries {
			q.fail(err)
		}
		return
	}
	defer session.Close()
	commands := make([][]string, len(queries))
	for i, q := range queries {
		commands[i] = q.words
	}
	for i, reply := range session.Do(commands...) {
		if err := web.FailureOf(reply); err != nil {
			queries[i].fail(err)
		} else if queries[i].words[0] == "hgetall" {
			queries[i].Result = asObject(web.Items(reply))
		} else {
			queries[i].Result = appendResult(nil, reply)
		}
	}
}

func asObject(pairs []redcon.RESP) []byte {
	dst := []byte{'{'}
	for i, item := range pairs {
		if i > 0 {
			dst = append(dst, ",:"[i%2])
		}
		dst = appendResult(dst, item)
	}
	return append(dst, '}')
}

func appendResult(dst []byte, reply redcon.RESP) []byte {
	switch {
	case web.IsNull(reply):
		return append(dst, "null"...)
	case reply.Type == redcon.Integer:
		return append(dst, reply.Data...)
	case reply.Type != redcon.Array:
		return append(dst, toJSON(web.Bytes(reply.Data))...)
	}
	dst = append(dst, '[')
	for i, item := range web.Items(reply) {
		if i > 0 {
			dst = append(dst, ',')
		}
		dst = appendResult(dst, item)
	}
	return append(dst, ']')
}
