package kube

import (
	"context"
	"encoding/pem"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func useAPIAt(t *testing.T, addr net.Addr) {
	host, port, _ := net.SplitHostPort(addr.String())
	t.Setenv("KUBERNETES_SERVICE_HOST", host)
	t.Setenv("KUBERNETES_SERVICE_PORT", port)
}

// newPod returns a pod of the StatefulSet "z", whose API server is the handler.
func newPod(t *testing.T, name string, handler http.HandlerFunc) *Pod {
	server := httptest.NewTLSServer(handler)
	t.Cleanup(server.Close)
	useAPIAt(t, server.Listener.Addr())
	p, err := NewPod([]string{"z", "z-replica"}, name+":7400", nil, slog.New(slog.DiscardHandler))
	must(t, err)
	p.api.accountDir = t.TempDir()
	ca := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw})
	for name, data := range map[string][]byte{"token": []byte("token"), "namespace": []byte("games"), "ca.crt": ca} {
		must(t, os.WriteFile(filepath.Join(p.api.accountDir, name), data, 0o600))
	}
	return p
}

func serving(set, namespace string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case "/apis/apps/v1/namespaces/games/statefulsets/z":
			_, _ = io.WriteString(w, set)
		case "/api/v1/namespaces/games":
			_, _ = io.WriteString(w, namespace)
		default:
			http.NotFound(w, r)
		}
	}
}

// A member records the last thing that it was asked, and answers with its error.
type member struct {
	asked string
	err   error
}

func (m *member) Spare(context.Context, int) error { m.asked = "spare"; return m.err }
func (m *member) Leave(context.Context) error      { m.asked = "leave"; return m.err }
func (m *member) Alone() bool                      { m.asked = "alone"; return m.err == nil }

// depart returns what the pod asked of its node last.
func depart(t *testing.T, p *Pod, answer error) string {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 10*time.Second)
	defer cancel()
	node := &member{err: answer}
	if p.Depart(ctx, node, func() {}); ctx.Err() != nil {
		t.Error("the pod waited to the end")
	}
	return node.asked
}

func TestOrdinalsNeedNotStartAtZero(t *testing.T) {
	const two, none = `{"spec": {"replicas": 2, "ordinals": {"start": 5}}}`, `{"spec": {"replicas": 0, "ordinals": {"start": 5}}}`
	for _, c := range []struct{ set, pod, want string }{
		{two, "z-0", "leave"}, {two, "z-5", "spare"}, {two, "z-6", "spare"}, {two, "z-7", "leave"}, {none, "z-5", "alone"},
	} {
		if got := depart(t, newPod(t, c.pod, serving(c.set, "{}")), nil); got != c.want {
			t.Errorf("%s of %s asks %q, want %q", c.pod, c.set, got, c.want)
		}
	}
	for set, want := range map[string][]string{two: {"z-5:7400", "z-6:7400"}, none: {"z-5:7400"}} {
		if got := newPod(t, "z-5", serving(set, "{}")).Roster(); !slices.Equal(got, want) {
			t.Errorf("the roster of %s is %v", set, got)
		}
	}
}

func TestNoPodWaitsInANamespaceThatIsBeingDeleted(t *testing.T) {
	p := newPod(t, "z-1", serving(`{"spec": {"replicas": 3}}`, `{"metadata": {"deletionTimestamp": "2026-01-01T00:00:00Z"}}`))
	if got := depart(t, p, errors.New("too few would be ready")); got != "spare" {
		t.Errorf("it asks %q", got)
	}
}

func TestRetryAfterIsObeyed(t *testing.T) {
	var (
		first atomic.Pointer[time.Time]
		early atomic.Int64
	)
	p := newPod(t, "z-2", func(w http.ResponseWriter, r *http.Request) {
		if first.CompareAndSwap(nil, new(time.Now())); time.Since(*first.Load()) >= time.Second {
			serving(`{"spec": {"replicas": 1}}`, "{}")(w, r)
			return
		}
		early.Add(1)
		w.Header().Set("Retry-After", "1")
		w.WriteHeader(http.StatusTooManyRequests)
	})
	if got := depart(t, p, nil); got != "leave" || early.Load() != 1 {
		t.Errorf("it asks %q, after %d requests in the pause", got, early.Load())
	}
}

func TestAHungHandshakeIsClosed(t *testing.T) {
	p := newPod(t, "z-0", http.NotFound)
	silent, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer silent.Close()
	useAPIAt(t, silent.Addr())
	p.api.timeout = 300 * time.Millisecond
	if _, err := p.api.ordinals(t.Context(), "z"); err == nil || !strings.Contains(err.Error(), "deadline") {
		t.Fatalf("the request ends with %v", err)
	}
	conn, err := silent.Accept()
	must(t, err)
	defer conn.Close()
	must(t, conn.SetDeadline(time.Now().Add(10*time.Second)))
	_, err = io.Copy(io.Discard, conn)
	must(t, err)
}
