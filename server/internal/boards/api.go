// Package boards is the leaderboard API under /v1. Each route is a few LB
// commands, and openapi.json describes them all.
package boards

import (
	"bytes"
	"context"
	_ "embed"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/tidwall/redcon"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/server/internal/web"
)

//go:embed openapi.json
var openAPI []byte

// maxBodyBytes is far more than rules or a submission need.
const maxBodyBytes = 1 << 20

// An API serves one node's clients.
type API struct {
	http.ServeMux
	backend web.Backend
	node    *cluster.Node
	ctx     context.Context // ends when streams should
	feeds   feeds
}

// A handler answers a request, or returns why it cannot.
type handler struct {
	serve   func(*request) error
	options string // the query parameters that it knows, beside db
}

// New returns an API.
func New(ctx context.Context, backend web.Backend, node *cluster.Node) *API {
	a := &API{backend: backend, node: node, ctx: ctx, feeds: feeds{byTopic: map[topic]*feed{}}}
	const board = "/v1/boards/{board}"
	for path, methods := range map[string]map[string]handler{
		"/v1/cluster":        {"GET": {overview, ""}},
		"/v1/boards":         {"GET": {list, "cursor match type"}},
		board:                {"GET": {inspect, ""}, "PUT": {create, ""}, "DELETE": {destroy, ""}},
		board + "/scores":    {"POST": {submit, ""}},
		board + "/members":   {"DELETE": {remove, "member"}},
		board + "/top":       {"GET": {top, "count offset period"}},
		board + "/rank":      {"GET": {rank, "member period"}},
		board + "/around":    {"GET": {around, "member radius period"}},
		board + "/among":     {"GET": {among, "member period"}},
		board + "/histogram": {"GET": {histogram, "buckets period"}},
		board + "/stream":    {"GET": {stream, "count access_token"}},
	} {
		a.HandleFunc(path, func(w http.ResponseWriter, r *http.Request) {
			if err := a.serve(w, r, methods); err != nil {
				web.WriteProblem(w, err)
			}
		})
	}
	a.HandleFunc("GET /v1/openapi.json", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		_, _ = w.Write(openAPI)
	})
	a.HandleFunc("/", func(w http.ResponseWriter, _ *http.Request) {
		web.WriteProblem(w, notFound("there is no such route; see /v1/openapi.json"))
	})
	return a
}

func notFound(message string) error {
	return &web.Failure{Status: http.StatusNotFound, Kind: "not-found", Message: message}
}

// A request is one that has passed the checks that all routes share.
type request struct {
	*http.Request
	api     *API
	w       http.ResponseWriter
	session web.Session
	query   url.Values
	board   string
}

func (a *API) serve(w http.ResponseWriter, r *http.Request, methods map[string]handler) error {
	h, ok := methods[r.Method]
	if !ok {
		w.Header().Set("Allow", strings.Join(slices.Sorted(maps.Keys(methods)), ", "))
		return &web.Failure{Status: http.StatusMethodNotAllowed, Kind: "invalid", Message: "this route does not take " + r.Method}
	}
	query, err := url.ParseQuery(r.URL.RawQuery)
	if err != nil {
		return web.Invalid("the query string is malformed: " + err.Error())
	}
	for name := range query {
		if !slices.Contains(strings.Fields("db "+h.options), name) {
			return web.Invalid(fmt.Sprintf("there is no parameter %q here", name))
		}
	}
	session, err := a.open(r, query)
	if err != nil {
		return err
	}
	defer session.Close()
	req := &request{r, a, w, session, query, r.PathValue("board")}
	if _, err := req.do([]string{"SELECT", req.option("db", "0")}); err != nil {
		return err
	}
	return h.serve(req)
}

// open takes a password from the URL only if it is the read-only one. A browser's
// EventSource cannot send a header, but URLs end up in logs.
func (a *API) open(r *http.Request, query url.Values) (web.Session, error) {
	session, err := a.backend.Open(web.Password(r), r.RemoteAddr)
	if err == nil || !query.Has("access_token") {
		return session, err
	}
	if session, err = a.backend.Open(query.Get("access_token"), r.RemoteAddr); err == nil && !session.ReadOnly() {
		session.Close()
		return nil, fmt.Errorf("%w: access_token takes only the read-only one", web.ErrUnauthorized)
	}
	return session, err
}

func (r *request) option(name, otherwise string) string {
	if r.query.Has(name) {
		return r.query.Get(name)
	}
	return otherwise
}

func (r *request) do(commands ...[]string) ([]redcon.RESP, error) { return do(r.session, commands...) }

// do runs a pipeline, and fails at its first error.
func do(session web.Session, commands ...[]string) ([]redcon.RESP, error) {
	replies := session.Do(commands...)
	for _, reply := range replies {
		if err := web.FailureOf(reply); err != nil {
			return nil, err
		}
	}
	return replies, nil
}

// decode reads the body into value. An empty body leaves it as it is.
func decode[T rules | submission](r *request, value *T) error {
	data, release, err := web.ReadBody(r.api.backend, r.Request, min(maxBodyBytes, r.api.backend.MaxRequestBytes()))
	defer release()
	if err != nil || len(data) == 0 {
		return err
	}
	d := json.NewDecoder(bytes.NewReader(data))
	d.DisallowUnknownFields()
	if err := d.Decode(value); err != nil {
		return web.Invalid(strings.TrimPrefix(err.Error(), "json: "))
	}
	return nil
}

func respond[T any](r *request, status int, value T) error {
	web.Write(r.w, status, "application/json", value)
	return nil
}

func overview(r *request) error { return respond(r, http.StatusOK, r.api.node.Overview(r.Context())) }
