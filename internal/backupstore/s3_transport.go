package backupstore

import (
	"context"
	"crypto/x509"
	"fmt"
	"net"
	"net/http"
	"os"
	"time"

	"github.com/minio/minio-go/v7"
)

// stallTimeout is how long a connection may carry nothing while a request waits on it.
const stallTimeout = time.Minute

// newTransport trusts the authorities in AWS_CA_BUNDLE, or else the system's.
func newTransport() (*http.Transport, error) {
	t, err := minio.DefaultTransport(true)
	if err != nil {
		return nil, err
	}
	if path := os.Getenv("AWS_CA_BUNDLE"); path != "" {
		bundle, err := os.ReadFile(path)
		if err != nil {
			return nil, fmt.Errorf("AWS_CA_BUNDLE: %w", err)
		}
		if t.TLSClientConfig.RootCAs = x509.NewCertPool(); !t.TLSClientConfig.RootCAs.AppendCertsFromPEM(bundle) {
			return nil, fmt.Errorf("AWS_CA_BUNDLE: %s holds no certificate in PEM", path)
		}
	}
	breakStalls(t, stallTimeout)
	return t, nil
}

// breakStalls has the transport's connections fail once nothing has moved for so long.
func breakStalls(t *http.Transport, timeout time.Duration) {
	dial := t.DialContext
	t.DialContext = func(ctx context.Context, network, addr string) (net.Conn, error) {
		conn, err := dial(ctx, network, addr)
		if err != nil {
			return nil, err
		}
		return timedConn{conn, timeout}, nil
	}
}

// A timedConn puts off both deadlines at each read and each write, since the reply is
// awaited all the while that a request is sent.
type timedConn struct {
	net.Conn
	timeout time.Duration
}

func (c timedConn) Read(p []byte) (int, error) {
	_ = c.SetDeadline(time.Now().Add(c.timeout)) // which fails only if the read will
	return c.Conn.Read(p)
}

func (c timedConn) Write(p []byte) (int, error) {
	_ = c.SetDeadline(time.Now().Add(c.timeout))
	return c.Conn.Write(p)
}
