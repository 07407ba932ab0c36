package server

import (
	"io"
	"log/slog"
	"net/http"
	"net/http/pprof"
	"path"
	"time"
)

func (s *Server) newHTTPServer() *http.Server {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "ok\n") })
	mux.HandleFunc("GET /readyz", s.serveReady)
	mux.Handle("GET /metrics", s.newMetrics())
	if s.cfg.Profiling {
		mux.HandleFunc("GET /debug/pprof/", s.serveProfile)
	}
	return &http.Server{
		Handler:           mux,
		ReadHeaderTimeout: 5 * time.Second,
		ReadTimeout:       30 * time.Second,
		WriteTimeout:      30 * time.Second,
		IdleTimeout:       2 * time.Minute,
		MaxHeaderBytes:    64 << 10,
		ErrorLog:          slog.NewLogLogger(s.log.Handler(), slog.LevelDebug),
	}
}

func (s *Server) serveReady(w http.ResponseWriter, _ *http.Request) {
	switch status := s.node.Status(); {
	case status.Ready:
		_, _ = io.WriteString(w, "ready\n")
	case status.Cluster == "":
		http.Error(w, "not ready: waiting to found or join a cluster", http.StatusServiceUnavailable)
	case status.Loading:
		http.Error(w, "not ready: loading data", http.StatusServiceUnavailable)
	case status.Leader == "":
		http.Error(w, "not ready: no leader", http.StatusServiceUnavailable)
	default:
		http.Error(w, "not ready: catching up or stopping", http.StatusServiceUnavailable)
	}
}

// serveProfile leaves out pprof's page of the command line, which may hold a secret.
func (s *Server) serveProfile(w http.ResponseWriter, r *http.Request) {
	if _, password, _ := r.BasicAuth(); s.accessFor(password) != fullAccess {
		w.Header().Set("WWW-Authenticate", `Basic realm="zraft"`)
		http.Error(w, "profiles need the password", http.StatusUnauthorized)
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
