package kuzzle

import (
	"encoding/json"
	"net/http"
	"net/url"
	"strings"
	"sync"

	"github.com/zraft/zraft/server/internal/web"
)

type route struct {
	controller, action string
	Verb               string `json:"verb"`
	URL                string `json:"url"`
	Path               string `json:"path"`
}

var routes = sync.OnceValue(func() []route {
	routes := []route{{"auth", "checkToken", post, "/_checkToken", "/_checkToken"}, {"server", "publicApi", get, "/_publicApi", "/_publicApi"}}
	for _, a := range actions {
		routes = append(routes, route{"ms", a.name, a.verb, "/ms" + a.route, "/ms" + a.route})
	}
	return routes
})

// publicAPI is where the SDK learns the routes.
var publicAPI = sync.OnceValue(func() json.RawMessage {
	type description struct {
		Controller string  `json:"controller"`
		Action     string  `json:"action"`
		HTTP       []route `json:"http"`
	}
	controllers := map[string]map[string]description{"auth": {}, "server": {}, "ms": {}}
	for _, r := range routes() {
		controllers[r.controller][r.action] = description{r.controller, r.action, []route{r}}
	}
	controllers["memoryStorage"] = controllers["ms"]
	return toJSON(controllers)
})

// match returns the arguments in a path, which is split before it is decoded.
func (r route) match(verb string, segments []string) (map[string]string, bool) {
	pattern, args := strings.Split(r.URL, "/"), map[string]string{}
	if verb != r.Verb || len(segments) != len(pattern) {
		return nil, false
	}
	for i, want := range pattern {
		if name, isArgument := strings.CutPrefix(want, ":"); isArgument {
			args[name], _ = url.PathUnescape(segments[i]) // net/http has checked it
		} else if segments[i] != want {
			return nil, false
		}
	}
	return args, true
}

// ServeHTTP answers any request with an envelope, if only to say that there is no such route.
func (a *API) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	q := a.newQuery("")
	release, err := a.readRequest(q, r)
	defer release()
	if err != nil {
		q.fail(err)
	} else {
		a.prepare(q)
		a.run([]*query{q}, r.RemoteAddr)
	}
	web.Write(w, q.Status, "application/json", q.envelope)
}

func (a *API) readRequest(q *query, r *http.Request) (release func(), err error) {
	release, q.token = func() {}, web.Password(r)
	if volatile := []byte(r.Header.Get("X-Kuzzle-Volatile")); len(volatile) > 0 {
		if web.CheckJSON(volatile) != nil {
			return release, invalidVolatile.with()
		}
		q.Volatile = volatile
	}
	if err := q.readURL(r); err != nil {
		return release, err
	}
	limit := web.UnauthenticatedBytes
	if *q.Controller == "ms" {
		session, err := a.open(q.token, r.RemoteAddr)
		if err != nil {
			return release, err
		}
		session.Close()
		limit = a.backend.MaxRequestBytes()
	}
	q.body, release, err = web.ReadBody(a.backend, r, limit)
	return release, err
}

func (q *query) readURL(r *http.Request) error {
	values, err := url.ParseQuery(r.URL.RawQuery)
	if err != nil {
		return web.Invalid("the query string is malformed: " + err.Error())
	}
	for name, each := range values {
		list := make([]web.Bytes, len(each))
		for i, value := range each {
			list[i] = web.Bytes(value)
		}
		if q.top[name] = toJSON(list); len(list) == 1 {
			q.top[name] = toJSON(list[0])
		}
	}
	segments := strings.Split(strings.TrimSuffix(r.URL.EscapedPath(), "/"), "/")
	for _, route := range routes() {
		if args, ok := route.match(r.Method, segments); ok {
			q.Controller, q.Action = &route.controller, &route.action
			for name, value := range args {
				q.top[name] = toJSON(web.Bytes(value))
			}
			return nil
		}
	}
	return unknownURL.with(r.Method + " " + r.URL.EscapedPath())
}
