// Package kube lets a pod read how many replicas its StatefulSets are meant to have.
// That is one GET, for which client-go would double the size of the binary.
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
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"time"
)

const (
	accountDir = "/var/run/secrets/kubernetes.io/serviceaccount"
	timeout    = 3 * time.Second
	maxBytes   = 4 << 20
)

// ErrGone reports a StatefulSet that does not exist, or is being deleted.
var ErrGone = errors.New("the StatefulSet is gone")

// Replicas asks the API server of the pod that this process runs in.
func Replicas(ctx context.Context, set string) (int, error) {
	var account [3][]byte
	for i, name := range []string{"token", "namespace", "ca.crt"} { // afresh, since the token is renewed
		var err error
		if account[i], err = os.ReadFile(filepath.Join(accountDir, name)); err != nil {
			return 0, err
		}
	}
	host, roots := os.Getenv("KUBERNETES_SERVICE_HOST"), x509.NewCertPool()
	if host == "" || !roots.AppendCertsFromPEM(account[2]) {
		return 0, errors.New("KUBERNETES_SERVICE_HOST or the API server's certificate is missing")
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	address := url.URL{Scheme: "https", Host: net.JoinHostPort(host, os.Getenv("KUBERNETES_SERVICE_PORT")),
		Path: fmt.Sprintf("/apis/apps/v1/namespaces/%s/statefulsets/%s", strings.TrimSpace(string(account[1])), set)}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, address.String(), nil)
	if err != nil {
		return 0, err
	}
	request.Header.Set("Authorization", "Bearer "+strings.TrimSpace(string(account[0])))
	response, err := (&http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}, DisableKeepAlives: true}).RoundTrip(request)
	if err != nil {
		return 0, err
	}
	defer response.Body.Close()
	return replicasIn(response)
}

func replicasIn(response *http.Response) (int, error) {
	var set struct {
		Metadata struct{ DeletionTimestamp string }
		Spec     struct{ Replicas *int }
	}
	switch err := json.NewDecoder(io.LimitReader(response.Body, maxBytes)).Decode(&set); {
	case response.StatusCode == http.StatusNotFound, set.Metadata.DeletionTimestamp != "":
		return 0, ErrGone
	case response.StatusCode != http.StatusOK:
		return 0, fmt.Errorf("the API server answers %s", response.Status)
	case err != nil || set.Spec.Replicas == nil:
		return 0, errors.New("the API server's answer is not a StatefulSet")
	}
	return *set.Spec.Replicas, nil
}
