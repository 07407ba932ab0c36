package web

import (
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
)

// A Policy keeps the pages of other sites from using a visitor's browser to reach
// a node. Programs other than browsers pass it unawares.
type Policy struct {
	Origins []string // of pages that may call all the same
	// Hosts are the names, beside localhost, that requests may be addressed to.
	// A page can point its own name at this node, and is then of the same origin.
	Hosts   []string
	AnyHost bool // which is safe with a password, since such a page lacks it
}

func (p Policy) knowsHost(hostPort string) bool {
	host := strings.TrimSuffix(strings.ToLower((&url.URL{Host: hostPort}).Hostname()), ".")
	_, err := netip.ParseAddr(host)
	return p.AnyHost || err == nil || host == "" || host == "localhost" ||
		slices.ContainsFunc(p.Hosts, func(known string) bool { return strings.EqualFold(known, host) })
}

// Guard refuses what the policy does not allow, and answers CORS preflights.
func (p Policy) Guard(next http.Handler) http.Handler {
	refuse := func(w http.ResponseWriter, format, value string) {
		WriteProblem(w, &Failure{http.StatusForbidden, "forbidden-origin", fmt.Sprintf(format, value)})
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		h, origin := w.Header(), r.Header.Get("Origin")
		h.Set("X-Content-Type-Options", "nosniff")
		h.Set("Cross-Origin-Resource-Policy", "same-origin")
		h.Set("Vary", "Origin")
		_, originHost, _ := strings.Cut(origin, "://")
		site := r.Header.Get("Sec-Fetch-Site")
		followedLink := r.Method == http.MethodGet && r.URL.Path == "/" && r.Header.Get("Sec-Fetch-Dest") == "document"
		switch {
		case !p.knowsHost(r.Host):
			refuse(w, "a node without a password answers to the name %q only if it is in --http-hosts", r.Host)
		case slices.ContainsFunc(p.Origins, func(allowed string) bool { return strings.EqualFold(allowed, origin) }):
			if h.Set("Access-Control-Allow-Origin", origin); r.Method != http.MethodOptions {
				next.ServeHTTP(w, r)
				return
			}
			h.Set("Access-Control-Allow-Methods", "GET, POST, PUT, PATCH, DELETE")
			h.Set("Access-Control-Allow-Headers", "Authorization, Content-Type, Idempotency-Key, X-Kuzzle-Volatile")
			h.Set("Access-Control-Max-Age", "600")
			w.WriteHeader(http.StatusNoContent)
		case origin != "" && !strings.EqualFold(originHost, r.Host):
			refuse(w, "pages from %q may call only if that origin is in --cors-origins", origin)
		case (site == "cross-site" || site == "same-site") && !followedLink:
			refuse(w, "a %s request needs an origin that is in --cors-origins", site)
		default:
			next.ServeHTTP(w, r)
		}
	})
}
