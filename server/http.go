package server

import (
	"io"
	"log/slog"
	"net/http"
	"time"
)

func (s *Server) newHTTPServer() *http.Server {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "ok\n") })
	mux.HandleFunc("GET /readyz", s.serveReady)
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
