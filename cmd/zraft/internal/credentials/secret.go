package credentials

import (
	"crypto/ed25519"
	"crypto/pbkdf2"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
)

// The derivation is part of the peer protocol: change it, and old and new nodes
// cannot meet. It is slow because anyone who connects learns the public key, and
// can test guesses against that.
const (
	secretSalt       = "zraft peer key 1"
	secretIterations = 200_000
	minSecretBytes   = 16
)

// FromSecret returns a configuration for mutual TLS between those who know the
// secret. They all derive one key from it, and accept only that key, so no
// authority, name or date plays a part.
func FromSecret(secret string) (*tls.Config, error) {
	if len(secret) < minSecretBytes {
		return nil, fmt.Errorf("the cluster secret must have at least %d characters; try: openssl rand -hex 32", minSecretBytes)
	}
	seed, err := pbkdf2.Key(sha256.New, secret, []byte(secretSalt), secretIterations, ed25519.SeedSize)
	if err != nil {
		return nil, err
	}
	key, template := ed25519.NewKeyFromSeed(seed), new(x509.Certificate)
	public, _ := key.Public().(ed25519.PublicKey)
	cert, err := x509.CreateCertificate(rand.Reader, template, template, public, key)
	if err != nil {
		return nil, err
	}
	return &tls.Config{
		MinVersion:         tls.VersionTLS13,
		Certificates:       []tls.Certificate{{Certificate: [][]byte{cert}, PrivateKey: key}},
		ClientAuth:         tls.RequireAnyClientCert,
		InsecureSkipVerify: true, // VerifyConnection takes the place of a chain
		VerifyConnection: func(state tls.ConnectionState) error {
			if len(state.PeerCertificates) == 0 || !public.Equal(state.PeerCertificates[0].PublicKey) {
				return errors.New("the peer has another cluster secret")
			}
			return nil
		},
	}, nil
}
