// Package kube lets a pod read which pods its StatefulSets are meant to have, and whether
// its namespace is being deleted. Each is one GET, for which client-go would double the size
// of the binary.
package kube

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"time"
)

const (
	accountDir     = "/var/run/secrets/kubernetes.io/serviceaccount"
	requestTimeout = 3 * time.Second
	maxBytes       = 4 << 20
	maxRetryAfter  = time.Minute
)

var (
	errGone      = errors.New("it is gone, or is being deleted")
	errThrottled = errors.New("the API server has asked for a pause")
)

// An api is the API server of the pod that this process runs in.
type api struct {
	accountDir string
	timeout    time.Duration
	pausedTill atomic.Pointer[time.Time]
}

// An object is what matters here of a StatefulSet or a Namespace.
type object struct {
	Metadata struct{ DeletionTimestamp string }
	Spec     struct {
		Replicas *int
		Ordinals struct{ Start int }
	}
}

// ordinals are those of a StatefulSet's pods.
type ordinals struct{ first, count int }

func (o ordinals) has(ordinal int) bool { return o.first <= ordinal && ordinal < o.first+o.count }

func (a *api) ordinals(ctx context.Context, set string) (ordinals, error) {
	o, err := a.get(ctx, "/apis/apps/v1", "/statefulsets/"+set)
	if err != nil {
		return ordinals{}, err
	} else if o.Spec.Replicas == nil {
		return ordinals{}, errors.New("the API server's answer is not a StatefulSet")
	}
	return ordinals{o.Spec.Ordinals.Start, *o.Spec.Replicas}, nil
}

// namespaceEnds reports whether the pod's namespace is known to be on its way out.
func (a *api) namespaceEnds(ctx context.Context) bool {
	_, err := a.get(ctx, "/api/v1", "")
	return errors.Is(err, errGone)
}

// get reads what is at a path below the pod's namespace, in a group of the API.
func (a *api) get(ctx context.Context, group, path string) (o object, err error) {
	if till := a.pausedTill.Load(); till != nil && time.Now().Before(*till) {
		return o, errThrottled
	}
	var account [3][]byte
	for i, name := range []string{"token", "namespace", "ca.crt"} { // afresh, since the token is renewed
		if account[i], err = os.ReadFile(filepath.Join(a.accountDir, name)); err != nil {
			return o, err
		}
	}
	host, roots := os.Getenv("KUBERNETES_SERVICE_HOST"), x509.NewCertPool()
	if host == "" || !roots.AppendCertsFromPEM(account[2]) {
		return o, errors.New("KUBERNETES_SERVICE_HOST or the API server's certificate is missing")
	}
	ctx, cancel := context.WithTimeout(ctx, a.timeout)
	defer cancel()
	address := fmt.Sprintf("https://%s%s/namespaces/%s%s",
		net.JoinHostPort(host, os.Getenv("KUBERNETES_SERVICE_PORT")), group, strings.TrimSpace(string(account[1])), path)
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	if err != nil {
		return o, err
	}
	request.Header.Set("Authorization", "Bearer "+strings.TrimSpace(string(account[0])))
	// A transport goes on dialling and shaking hands after its request has ended, so it gets this one's context.
	dialer := tls.Dialer{Config: &tls.Config{RootCAs: roots}}
	dial := func(_ context.Context, network, addr string) (net.Conn, error) {
		return dialer.DialContext(ctx, network, addr)
	}
	response, err := (&http.Transport{DialTLSContext: dial, DisableKeepAlives: true}).RoundTrip(request)
	if err != nil {
		return o, err
	}
	defer response.Body.Close()
	return a.read(response)
}

func (a *api) read(response *http.Response) (o object, err error) {
	switch status, pause := response.StatusCode, retryAfter(response.Header.Get("Retry-After")); {
	case status == http.StatusNotFound:
		return o, errGone
	case status == http.StatusTooManyRequests, status != http.StatusOK && pause > 0:
		a.pausedTill.Store(new(time.Now().Add(min(max(pause, time.Second), maxRetryAfter))))
		return o, errThrottled
	case status != http.StatusOK:
		return o, fmt.Errorf("the API server answers %s", response.Status)
	}
	if err := json.NewDecoder(io.LimitReader(response.Body, maxBytes)).Decode(&o); err != nil {
		return o, fmt.Errorf("the API server's answer: %w", err)
	} else if o.Metadata.DeletionTimestamp != "" {
		return o, errGone
	}
	return o, nil
}

// retryAfter reads a number of seconds or a date, and returns zero for anything else.
func retryAfter(header string) time.Duration {
	if seconds, err := strconv.ParseUint(header, 10, 32); err == nil {
		return time.Duration(seconds) * time.Second
	} else if date, err := http.ParseTime(header); err == nil {
		return time.Until(date)
	}
	return 0
}
