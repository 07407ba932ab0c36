// Package credentials makes TLS configurations, from files or from a secret.
package credentials

import (
	"bytes"
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"sync"
	"time"
)

// checkInterval is how often the files are read again, at most.
const checkInterval = time.Second

// Files names PEM files. Any of them may be left out.
type Files struct {
	Cert, Key string // what this side presents
	CA        string // who must have signed the other side's certificate
}

type contents [3][]byte

func (f Files) read() (c contents, err error) {
	for i, path := range []string{f.Cert, f.Key, f.CA} {
		if path == "" {
			continue
		}
		if c[i], err = os.ReadFile(path); err != nil {
			return c, err
		}
	}
	return c, nil
}

func (f Files) parse(c contents) (*tls.Config, error) {
	config := &tls.Config{MinVersion: tls.VersionTLS12}
	if f.Cert != "" {
		pair, err := tls.X509KeyPair(c[0], c[1])
		if err != nil {
			return nil, fmt.Errorf("%s and %s are not a certificate and its key: %w", f.Cert, f.Key, err)
		}
		config.Certificates = []tls.Certificate{pair}
	}
	if f.CA != "" {
		pool := x509.NewCertPool()
		if !pool.AppendCertsFromPEM(c[2]) {
			return nil, fmt.Errorf("%s holds no PEM certificate", f.CA)
		}
		config.RootCAs, config.ClientCAs, config.ClientAuth = pool, pool, tls.RequireAndVerifyClientCert
	}
	return config, nil
}

// Load returns a configuration for either end of a connection.
func (f Files) Load() (*tls.Config, error) {
	c, err := f.read()
	if err != nil {
		return nil, err
	}
	return f.parse(c)
}

// Watch is like Load, but what it returns follows changes to the files. While
// they are unusable, as halfway through a renewal, the last good ones serve.
func (f Files) Watch(log *slog.Logger) (current func() *tls.Config, err error) {
	config, err := f.Load()
	if err != nil {
		return nil, err
	}
	var mu sync.Mutex
	seen, _ := f.read()
	checked := time.Now()
	return func() *tls.Config {
		mu.Lock()
		defer mu.Unlock()
		if time.Since(checked) < checkInterval {
			return config
		}
		checked = time.Now()
		now, err := f.read()
		if slices.EqualFunc(now[:], seen[:], bytes.Equal) {
			return config
		}
		var renewed *tls.Config
		if seen = now; err == nil {
			renewed, err = f.parse(now)
		}
		if err != nil {
			log.Warn("keeping the old certificate", "err", err)
		} else {
			log.Info("loaded a new certificate", "file", f.Cert)
			config = renewed
		}
		return config
	}, nil
}

// AcceptNames has a client take a certificate that is valid for any of the names.
func AcceptNames(config *tls.Config, names []string) {
	if config.ServerName = names[0]; len(names) == 1 {
		return
	}
	config.InsecureSkipVerify = true // VerifyConnection does it all
	config.VerifyConnection = func(state tls.ConnectionState) (err error) {
		options := x509.VerifyOptions{Roots: config.RootCAs, Intermediates: x509.NewCertPool()}
		for _, c := range state.PeerCertificates[1:] {
			options.Intermediates.AddCert(c)
		}
		for _, name := range names {
			options.DNSName = cmp.Or(name, "invalid") // as an empty one would match any
			if _, err = state.PeerCertificates[0].Verify(options); err == nil {
				break
			}
		}
		return err
	}
}
