package credentials

import (
	"cmp"
	"crypto/ed25519"
	"crypto/pbkdf2"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
)

// The derivation is part of the peer protocol: change it, and old and new nodes
// cannot meet. It is slow because anyone who connects learns the public key, and
// can test guesses against that.
const (
	secretSalt       = "zraft peer key 1"
	secretIterations = 200_000
	minSecretBytes   = 16
)

// A sharedKey is what all who know a secret derive from it.
type sharedKey struct {
	certificate tls.Certificate
	name        string // a hash of the public key
}

func nameOf(c *x509.Certificate) string {
	return fmt.Sprintf("zraft-%x", sha256.Sum256(c.RawSubjectPublicKeyInfo))
}

func derive(secret string) (k sharedKey, err error) {
	if len(secret) < minSecretBytes {
		return k, fmt.Errorf("the cluster secret must have at least %d characters; try: openssl rand -hex 32", minSecretBytes)
	}
	seed, err := pbkdf2.Key(sha256.New, secret, []byte(secretSalt), secretIterations, ed25519.SeedSize)
	if err != nil {
		return k, err
	}
	key, template := ed25519.NewKeyFromSeed(seed), new(x509.Certificate)
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err != nil {
		return k, err
	}
	leaf, err := x509.ParseCertificate(der)
	if err != nil {
		return k, err
	}
	return sharedKey{tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key}, nameOf(leaf)}, nil
}

// FromSecrets returns a configuration for mutual TLS between those who share the current
// secret or the previous one, which may be empty. They derive a key from each, and accept
// only those keys, so no authority, name or date plays a part.
//
// A client lists its keys as protocols, and a server its own as authorities, and each
// shows the first that both have. The first release lists none, and is shown the older.
func FromSecrets(current, previous string) (*tls.Config, error) {
	var keys []sharedKey
	var names []string
	authorities := x509.NewCertPool()
	for _, secret := range slices.Compact([]string{current, cmp.Or(previous, current)}) {
		key, err := derive(secret)
		if err != nil {
			return nil, err
		}
		keys, names = append(keys, key), append(names, key.name)
		authorities.AddCert(&x509.Certificate{Raw: []byte(key.name), RawSubject: []byte(key.name)})
	}
	choose := func(listed func(name string) bool) *tls.Certificate {
		if i := slices.IndexFunc(names, listed); i >= 0 {
			return &keys[i].certificate
		}
		return &keys[len(keys)-1].certificate
	}
	config := &tls.Config{
		MinVersion:         tls.VersionTLS13,
		NextProtos:         names,
		ClientAuth:         tls.RequireAnyClientCert,
		InsecureSkipVerify: true, // VerifyConnection takes the place of a chain
		VerifyConnection: func(state tls.ConnectionState) error {
			if len(state.PeerCertificates) == 0 || !slices.Contains(names, nameOf(state.PeerCertificates[0])) {
				return errors.New("the peer has another cluster secret")
			}
			return nil
		},
		GetClientCertificate: func(request *tls.CertificateRequestInfo) (*tls.Certificate, error) {
			return choose(func(name string) bool {
				return slices.ContainsFunc(request.AcceptableCAs, func(listed []byte) bool { return string(listed) == name })
			}), nil
		},
	}
	config.GetConfigForClient = func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
		server := config.Clone()
		server.Certificates = []tls.Certificate{*choose(func(name string) bool { return slices.Contains(hello.SupportedProtos, name) })}
		if server.NextProtos, server.SessionTicketsDisabled = nil, true; len(hello.SupportedProtos) > 0 {
			server.ClientCAs = authorities
		}
		return server, nil
	}
	return config, nil
}
