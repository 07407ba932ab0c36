// Command apiserver stands in for Kubernetes' in the tests. It serves the files under
// /api/objects to whoever has the token there, if /api/allowed lists their paths.
//
// While the file /api/busy exists it answers 429, and while /api/hung does, it finishes
// no TLS handshake. It logs each of those.
package main

import (
	"io"
	"log"
	"net"
	"net/http"
	"os"
	"slices"
	"strings"
)

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

type hangingListener struct{ net.Listener }

func (l hangingListener) Accept() (net.Conn, error) {
	for {
		conn, err := l.Listener.Accept()
		if err != nil || !exists("/api/hung") {
			return conn, err
		}
		log.Print("a handshake hangs")
		go func() {
			defer conn.Close()
			_, _ = io.Copy(io.Discard, conn)
			log.Print("a hung handshake was given up")
		}()
	}
}

func main() {
	token, err := os.ReadFile("/api/account/token")
	if err != nil {
		log.Fatal(err)
	}
	l, err := net.Listen("tcp", ":6443")
	if err != nil {
		log.Fatal(err)
	}
	log.Fatal(http.ServeTLS(hangingListener{l}, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		allowed, _ := os.ReadFile("/api/allowed")
		switch {
		case exists("/api/busy"):
			log.Print("throttled ", r.RemoteAddr)
			w.Header().Set("Retry-After", "4")
			w.WriteHeader(http.StatusTooManyRequests)
		case r.Method != http.MethodGet || r.Header.Get("Authorization") != "Bearer "+string(token) || !slices.Contains(strings.Fields(string(allowed)), r.URL.Path):
			w.WriteHeader(http.StatusForbidden)
		default:
			http.ServeFile(w, r, "/api/objects"+r.URL.Path)
		}
	}), "/api/account/ca.crt", "/api/key"))
}
