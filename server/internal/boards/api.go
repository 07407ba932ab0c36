// Package boards is the leaderboard API under /v1. Each route is a few LB
// commands, and openapi.json describes them all.
package boards

import (
	"context"
	_ "embed"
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

// A Node is the part of a cluster.Node that the API needs beside commands.
type Node interface {
	Overview(context.Context) cluster.Overview
	AppliedIndex() uint64
	Map() *cluster.Map
}

// An API serves one node's clients.
type API struct {
	http.ServeMux
	backend web.Backend
	node    Node
	ctx     context.Context // ends when streams should
	feeds   feeds
}

// A handler answers a request, or returns why it cannot.
type handler struct {
	serve   func(*request) error
	options string // the query parameters that it knows, beside db
}

// New returns an API.
func New(ctx context.Context, backend web.Backend, node Node) *API {
	a := &API{backend: backend, node: node, ctx: ctx, feeds: feeds{byTopic: map[topic]*feed{}}}
	const board, scope = "/v1/boards/{board}", " period number group"
	for path, methods := range map[string]map[string]handler{
		"/v1/cluster":        {"GET": {overview, ""}},
		"/v1/scores":         {"POST": {submitMany, ""}},
		"/v1/session":        {"GET": {describeSession, ""}},
		"/v1/boards":         {"GET": {list, "cursor match type"}},
		board:                {"GET": {inspect, ""}, "PUT": {create, ""}, "PATCH": {alter, ""}, "DELETE": {destroy, ""}},
		board + "/scores":    {"POST": {submit, ""}},
		board + "/members":   {"DELETE": {forMembers("LB.REMOVE", "removed"), "member"}},
		board + "/entries":   {"DELETE": {forMembers("LB.ERASE", "erased"), "member"}},
		board + "/bans":      {"GET": {banned, ""}, "PUT": {forMembers("LB.BAN", "banned"), "member"}, "DELETE": {forMembers("LB.UNBAN", "unbanned"), "member"}},
		board + "/meta":      {"PUT": {setMeta, ""}},
		board + "/reset":     {"POST": {reset, ""}},
		board + "/periods":   {"GET": {periods, "group"}},
		board + "/search":    {"GET": {search, "text count" + scope}},
		board + "/top":       {"GET": {top, "count offset" + scope}},
		board + "/rank":      {"GET": {rank, "member" + scope}},
		board + "/around":    {"GET": {around, "member radius" + scope}},
		board + "/among":     {"GET": {among, "member" + scope}},
		board + "/histogram": {"GET": {histogram, "buckets" + scope}},
		board + "/stream":    {"GET": {stream, "count group access_token"}},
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
			return nil, recognise(err)
		}
	}
	return replies, nil
}

func respond[T any](r *request, status int, value T) error {
	web.Write(r.w, status, "application/json", value)
	return nil
}

func overview(r *request) error { return respond(r, http.StatusOK, r.api.node.Overview(r.Context())) }

func describeSession(r *request) error {
	return respond(r, http.StatusOK, map[string]bool{"read_only": r.session.ReadOnly()})
}

// recognise gives the error about a missing board its own status.
func recognise(err error) error {
	if err != nil && strings.HasPrefix(err.Error(), "ERR no such board") {
		return notFound(err.Error())
	}
	return err
}
