package main

import (
	"crypto/tls"
	"net/netip"
	"strings"
	"testing"
)

func TestOpenPortsNeedACredential(t *testing.T) {
	peerTLS := func() *tls.Config { return nil }
	for _, tt := range []struct {
		access   access
		flag, ip string
		want     string
	}{
		{access{}, "--resp-addr", "127.0.0.1", ""},
		{access{}, "--raft-addr", "::1", ""},
		{access{}, "--resp-addr", "0.0.0.0", "ZRAFT_PASSWORD"},
		{access{peerTLS: peerTLS}, "--http-addr", "192.0.2.1", "ZRAFT_PASSWORD"},
		{access{guarded: true}, "--raft-addr", "::", "ZRAFT_CLUSTER_SECRET"},
		{access{guarded: true}, "--http-addr", "::", ""},
		{access{peerTLS: peerTLS}, "--raft-addr", "::", ""},
		{access{insecure: true}, "--raft-addr", "::", ""},
	} {
		err := tt.access.checkExposure(tt.flag, netip.MustParseAddr(tt.ip))
		if (err == nil) != (tt.want == "") || err != nil && !strings.Contains(err.Error(), tt.want) {
			t.Errorf("%s on %s: got %v, want %q", tt.flag, tt.ip, err, tt.want)
		}
	}
}
