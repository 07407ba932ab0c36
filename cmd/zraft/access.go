package main

import (
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"syscall"

	"github.com/zraft/zraft/server"

	"github.com/zraft/zraft/cmd/zraft/internal/credentials"
)

type accessFlags struct {
	Password                 string `placeholder:"TEXT" help:"The password for clients. Prefer the variable or a file, which ps does not show."`
	PasswordFile             string `placeholder:"FILE" help:"A file that holds it."`
	PreviousPasswordFile     string `placeholder:"FILE" help:"A file with another password that is as good, while clients change over. Empty or missing is none."`
	ReadonlyPassword         string `placeholder:"TEXT" help:"A second password, which allows only reads."`
	ReadonlyPasswordFile     string `placeholder:"FILE" help:"A file that holds it."`
	OptionalReadonlyPassword bool   `help:"Take that file to hold none while it is empty or missing."`
	TLSCert                  string `name:"tls-cert" placeholder:"FILE" and:"tls" help:"Serve RESP and HTTP over TLS with this certificate. Changes are picked up."`
	TLSKey                   string `name:"tls-key" placeholder:"FILE" and:"tls" help:"Its key."`

	ClusterSecret             string `placeholder:"TEXT" help:"A secret that all nodes share, from which they derive mutual TLS."`
	ClusterSecretFile         string `placeholder:"FILE" help:"A file that holds it."`
	PreviousClusterSecretFile string `placeholder:"FILE" help:"A file with another secret that is as good, while nodes change over. Empty or missing is none."`
	PeerCert                  string `placeholder:"FILE" and:"peer" help:"Instead of a secret: this node's certificate, valid for its advertised name."`
	PeerKey                   string `placeholder:"FILE" and:"peer" help:"Its key."`
	PeerCA                    string `name:"peer-ca" placeholder:"FILE" and:"peer" help:"The authority that signs the nodes' certificates, and no others."`

	CORSOrigins []origin `name:"cors-origins" placeholder:"https://HOST" help:"Let pages from these origins use HTTP."`
	HTTPHosts   []string `name:"http-hosts" placeholder:"NAME" help:"Without a password, HTTP answers only to IP addresses, localhost and these names."`
	Insecure    bool     `help:"Listen beyond loopback even without a password or peer TLS."`
}

// access is what the flags come to.
type access struct {
	passwords          func() server.Passwords
	guarded            bool // by a password
	clientTLS, peerTLS func() *tls.Config
	insecure           bool
}

func (f *accessFlags) load(log *slog.Logger) (a access, err error) {
	a.insecure = f.Insecure
	if a.passwords, err = follow(log, "passwords", f.passwords); err != nil {
		return a, err
	}
	if a.guarded = a.passwords().Full != ""; f.TLSCert != "" {
		if a.clientTLS, err = (credentials.Files{Cert: f.TLSCert, Key: f.TLSKey}).Watch(log); err != nil {
			return a, fmt.Errorf("--tls-cert: %w", err)
		}
	}
	a.peerTLS, err = f.loadPeerTLS(log)
	return a, err
}

func (f *accessFlags) loadPeerTLS(log *slog.Logger) (func() *tls.Config, error) {
	switch shared := f.ClusterSecret != "" || f.ClusterSecretFile != ""; {
	case shared && f.PeerCert != "":
		return nil, errors.New("give --cluster-secret or --peer-cert, not both")
	case shared:
		return follow(log, "cluster secret", f.sharedTLS())
	case f.PreviousClusterSecretFile != "":
		return nil, errors.New("--previous-cluster-secret-file needs a --cluster-secret")
	case f.PeerCert != "":
		return credentials.Files{Cert: f.PeerCert, Key: f.PeerKey, CA: f.PeerCA}.Watch(log)
	}
	return nil, nil
}

type listeners struct{ resp, http, raft net.Listener }

// listen opens the three ports.
func (a access) listen(resp, http, raft address) (l listeners, err error) {
	if l.resp, err = a.open("--resp-addr", resp); err != nil {
		return l, err
	}
	if l.http, err = a.open("--http-addr", http); err != nil {
		return l, err
	}
	l.raft, err = a.open("--raft-addr", raft)
	return l, err
}

func (a access) open(flag string, addr address) (net.Listener, error) {
	if addr == "" {
		return nil, fmt.Errorf("%s must not be empty", flag)
	}
	resolved, err := net.ResolveTCPAddr("tcp", string(addr))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", flag, err)
	}
	if err := a.checkExposure(flag, resolved.AddrPort().Addr()); err != nil {
		return nil, err
	}
	l, err := net.ListenTCP("tcp", resolved)
	if errors.Is(err, syscall.EADDRINUSE) {
		return nil, fmt.Errorf("%s is already in use; stop what listens there, or choose another address with %s", addr, flag)
	} else if err != nil {
		return nil, fmt.Errorf("%s: %w", flag, err)
	}
	return l, nil
}

// checkExposure refuses a port that would be open to all comers.
func (a access) checkExposure(flag string, ip netip.Addr) error {
	guarded, credential := a.guarded, "ZRAFT_PASSWORD or --password-file"
	if flag == "--raft-addr" {
		guarded, credential = a.peerTLS != nil, "ZRAFT_CLUSTER_SECRET, --cluster-secret-file or --peer-cert"
	}
	if guarded || a.insecure || ip.IsLoopback() {
		return nil
	}
	return fmt.Errorf("%s is not on loopback, and would let in anyone who can reach it. Set %s, or pass --insecure", flag, credential)
}
