package server

import (
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/pprof"
	"path"
	"strings"
	"sync"
	"time"

	"github.com/zraft/zraft/server/internal/access"
	"github.com/zraft/zraft/server/internal/boards"
	"github.com/zraft/zraft/server/internal/conn"
	"github.com/zraft/zraft/server/internal/console"
	"github.com/zraft/zraft/server/internal/kuzzle"
	"github.com/zraft/zraft/server/internal/web"
)

func (s *Server) newHTTPServer() *http.Server {
	s.kuzzle = kuzzle.New(s.serving, backend{s}, s.node.Status().ID)
	metrics, leaderboards := s.stats.Handler(s.node.Metrics()), boards.New(s.serving, backend{s}, s.node)
	policy := web.Policy{Origins: s.cfg.CORSOrigins, Hosts: s.cfg.HTTPHosts, AnyHost: s.passwords.Required()}

	// Not a ServeMux, which would tidy a path that has a key such as ".." in it.
	guarded := policy.Guard(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch path, get := r.URL.Path, r.Method == http.MethodGet || r.Method == http.MethodHead; {
		case get && path == "/metrics":
			metrics.ServeHTTP(w, r)
		case s.httpConns.Load() > int64(s.cfg.MaxClients):
			w.Header().Set("Connection", "close")
			web.WriteProblem(w, &web.Failure{Status: http.StatusServiceUnavailable, Kind: "not-applied", Message: errTooManyClients.Error()})
		case strings.HasPrefix(path, "/v1/"):
			leaderboards.ServeHTTP(w, r)
		case path == "/" && strings.EqualFold(r.Header.Get("Upgrade"), "websocket"):
			s.kuzzle.ServeSocket(w, r)
		case get && (path == "/" || strings.HasPrefix(path, "/console/")):
			console.Serve(w, r)
		case get && s.cfg.Profiling && strings.HasPrefix(path, "/debug/pprof/"):
			s.serveProfile(w, r)
		default:
			s.kuzzle.ServeHTTP(w, r)
		}
	}))
	return &http.Server{
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			switch r.URL.Path {
			case "/healthz":
				_, _ = io.WriteString(w, "ok\n")
			case "/readyz":
				s.serveReady(w)
			default:
				guarded.ServeHTTP(w, r)
			}
		}),
		ReadHeaderTimeout: 5 * time.Second,
		ReadTimeout:       s.cfg.OutputTimeout,
		WriteTimeout:      2*s.cfg.OutputTimeout + time.Minute, // which has to cover the body, the cluster and the reply
		IdleTimeout:       2 * time.Minute,
		MaxHeaderBytes:    64 << 10,
		ErrorLog:          slog.NewLogLogger(s.log.Handler(), slog.LevelDebug),
	}
}

func (s *Server) serveReady(w http.ResponseWriter) {
	if status := s.node.Status(); !status.Ready {
		http.Error(w, "not ready: "+status.Problem, http.StatusServiceUnavailable)
	} else if s.placing.Load() { // or clients might write keys that the rules would have to move
		http.Error(w, "not ready: putting the rules of --together in force", http.StatusServiceUnavailable)
	} else {
		_, _ = io.WriteString(w, "ready\n")
	}
}

// serveProfile leaves out pprof's page of the command line, which may hold a secret.
func (s *Server) serveProfile(w http.ResponseWriter, r *http.Request) {
	if s.passwords.Grants(web.Password(r)) != access.Full {
		web.WriteProblem(w, web.ErrUnauthorized)
		return
	}
	switch path.Base(r.URL.Path) {
	case "profile":
		pprof.Profile(w, r)
	case "trace":
		pprof.Trace(w, r)
	default:
		pprof.Index(w, r)
	}
}

// An httpListener counts connections. Those past the limit can still be told so,
// and probed, up to a point.
type httpListener struct {
	net.Listener
	server *Server
}

type countedConn struct {
	net.Conn
	uncount func()
}

func (l httpListener) Accept() (net.Conn, error) {
	for count := &l.server.httpConns; ; {
		socket, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		c := countedConn{socket, sync.OnceFunc(func() { count.Add(-1) })}
		if count.Add(1) <= int64(l.server.cfg.MaxClients+maxRefusals) {
			return &c, nil
		}
		_ = c.Close()
	}
}

func (c *countedConn) Close() error {
	c.uncount()
	return c.Conn.Close()
}

// CloseWrite lets net/http get an error through to a client that is still sending.
func (c *countedConn) CloseWrite() error { return conn.CloseWrite(c.Conn) }
