package rig

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"net"
	"os"
	"path/filepath"
	"time"
)

// An Authority signs certificates for 127.0.0.1.
type Authority struct {
	File string // its own certificate

	t    TB
	dir  string
	cert *x509.Certificate
	key  *ecdsa.PrivateKey
}

// NewAuthority makes one that nobody else trusts.
func NewAuthority(t TB) *Authority {
	a := &Authority{t: t, dir: t.TempDir()}
	a.File, _ = a.issue("ca", &x509.Certificate{IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign})
	return a
}

// Issue writes a certificate and its key, in place of any of the same name.
func (a *Authority) Issue(name, organisation string) (certFile, keyFile string) {
	return a.issue(name, &x509.Certificate{Subject: pkix.Name{Organization: []string{organisation}}, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}})
}

func (a *Authority) issue(name string, template *x509.Certificate) (certFile, keyFile string) {
	template.Subject.CommonName, template.NotAfter = name, time.Now().Add(time.Hour)
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	a.check(err)
	if a.key == nil {
		a.cert, a.key = template, key
	}
	cert, err := x509.CreateCertificate(rand.Reader, template, a.cert, key.Public(), a.key)
	a.check(err)
	keyBytes, err := x509.MarshalPKCS8PrivateKey(key)
	certFile, keyFile = filepath.Join(a.dir, name+".crt"), filepath.Join(a.dir, name+".key")
	a.check(errors.Join(err,
		os.WriteFile(certFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert}), 0o600),
		os.WriteFile(keyFile, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyBytes}), 0o600)))
	return certFile, keyFile
}

// Client returns a configuration that trusts only this authority.
func (a *Authority) Client() *tls.Config {
	pool := x509.NewCertPool()
	text, err := os.ReadFile(a.File)
	a.check(err)
	pool.AppendCertsFromPEM(text)
	return &tls.Config{RootCAs: pool}
}

func (a *Authority) check(err error) {
	if err != nil {
		a.t.Fatalf("%v", err)
	}
}
