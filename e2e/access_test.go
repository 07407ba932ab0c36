package e2e

import (
	"crypto/tls"
	"net/http"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/zraft/zraft/e2e/internal/rig"
	"github.com/zraft/zraft/internal/resp/resptest"
)

const (
	password         = "correct-horse"
	readOnlyPassword = "just-looking"
	clusterSecret    = "0123456789abcdef-shared"
)

// startGuarded runs a cluster that has both passwords and a secret.
func startGuarded(t *testing.T, size int, flags ...string) *rig.Cluster {
	file := writeFile(t, filepath.Join(t.TempDir(), "password"), readOnlyPassword+"\n")
	c := rig.NewCluster(t, binary, size, append(flags, "--readonly-password-file", file)...)
	for _, node := range c.Nodes {
		node.Password, node.Env = password, []string{"ZRAFT_PASSWORD=" + password, "ZRAFT_CLUSTER_SECRET=" + clusterSecret}
	}
	return c.Start()
}

func TestPasswords(t *testing.T) {
	t.Parallel()
	node := startGuarded(t, 1, "--log-level=debug").Nodes[0]
	converse(t, rig.Connect(t, node.RESP, ""), `
		> PING
		NOAUTH Authentication required.
		> HELLO 3
		NOAUTH HELLO must be called with the client already authenticated…
		> AUTH correct-hors
		WRONGPASS …
		> AUTH ""
		WRONGPASS …
		> AUTH admin correct-horse
		WRONGPASS …
		> HELLO 2 AUTH default correct-horse
		["server" …]
		> ZADD z 1 a
		1
		> RESET
		RESET
		> ZCARD z
		NOAUTH …
		> AUTH just-looking
		OK
		> ZCARD z
		1
		> BZPOPMIN z 0
		NOPERM User default has no permissions to run the 'bzpopmin' command
		> ZRAFT TRANSFER
		NOPERM …
		> MULTI
		OK
		> DEL z
		NOPERM …
		> EXEC
		EXECABORT …
		> ZCARD z
		1`)

	large := strings.Repeat("v", 20_000)
	anonymous := rig.Connect(t, node.RESP, "")
	anonymous.SendRaw(resptest.Encode("AUTH", large))
	contains(t, anonymous.Rest(), "the limit is 16384 bytes")
	replies := rig.Connect(t, node.RESP, "").Pipeline([]string{"AUTH", password}, []string{"SET", "k", large})
	expect(t, replies[1], "OK")

	conn := node.Connect()
	visible := node.Output() + conn.Do("INFO", "everything").Raw + conn.Do("CONFIG", "GET", "*").Raw + conn.Do("CLIENT", "LIST").Raw
	for _, secret := range []string{password, readOnlyPassword, clusterSecret} {
		if strings.Contains(visible, secret) {
			t.Errorf("%s is on show", secret)
		}
	}
}

func TestClientTLS(t *testing.T) {
	t.Parallel()
	ca := rig.NewAuthority(t)
	cert, key := ca.Issue("node", "first")
	node := rig.NewCluster(t, binary, 1, "--tls-cert", cert, "--tls-key", key).Nodes[0]
	node.Start()
	plain := node.Connect()
	if reply, err := plain.Try("PING"); err == nil {
		t.Errorf("a client without TLS gets %s", reply)
	}

	r := redis.NewClient(&redis.Options{Addr: node.RESP, TLSConfig: ca.Client()})
	defer r.Close()
	must(t, r.ZAdd(t.Context(), "z", redis.Z{Score: 1, Member: "a"}).Err())
	equal(t, r.Do(t.Context(), "BZPOPMIN", "none", "0.05").Err(), error(redis.Nil)) // which interrupts a TLS read
	equal(t, r.BZPopMin(t.Context(), time.Second, "z").Val().Member, "a")
	equal(t, r.PoolStats().Misses, 1)

	web := http.Client{Transport: &http.Transport{TLSClientConfig: ca.Client(), DisableKeepAlives: true}}
	response, err := web.Get("https://" + node.HTTP + "/healthz")
	must(t, err)
	must(t, response.Body.Close())
	equal(t, response.StatusCode, http.StatusOK)

	served := func(addr string) string {
		conn, err := tls.Dial("tcp", addr, ca.Client())
		must(t, err)
		defer conn.Close()
		return conn.ConnectionState().PeerCertificates[0].Subject.Organization[0]
	}
	writeFile(t, key, "half written")
	rig.Until(t, "a warning", func() bool { return served(node.RESP) == "first" && strings.Contains(node.Output(), "keeping the old") })
	ca.Issue("node", "second")
	rig.Until(t, "the new certificate", func() bool { return served(node.RESP) == "second" && served(node.HTTP) == "second" })
}

func TestPeersNeedTheirCredential(t *testing.T) {
	t.Parallel()
	ours, theirs := rig.NewAuthority(t), rig.NewAuthority(t)
	files := func(signer *rig.Authority) []string {
		cert, key := signer.Issue("node", "zraft")
		return []string{"--peer-cert", cert, "--peer-key", key, "--peer-ca", ours.File}
	}
	for name, tt := range map[string]struct{ right, wrong []string }{
		"secret": {[]string{"--cluster-secret", clusterSecret}, []string{"--cluster-secret", clusterSecret + "?"}},
		"files":  {files(ours), files(theirs)},
	} {
		t.Run(name, func(t *testing.T) {
			c := startCluster(t, 3, append(tt.right, "--log-level=debug", "--request-timeout=300ms")...)
			for _, flags := range [][]string{tt.wrong, nil} {
				refusals := func() int { return strings.Count(c.Nodes[0].Output(), "peer connection refused") }
				outsider, before := c.Add(), refusals()
				outsider.Flags = append([]string{"--request-timeout=300ms"}, flags...)
				outsider.Start()
				rig.Until(t, "it to be turned away", func() bool { return refusals() > before+1 })
				converse(t, outsider.Connect(), "> SET k v\nCLUSTERDOWN …")
				equal(t, outsider.Info("raft_cluster_id"), "")
				outsider.Kill()
			}
			equal(t, c.Nodes[0].Number("raft_members"), 3)
		})
	}
}

// Package main's own tests cover the addresses beyond loopback, without listening there.
func TestUnusableCredentialsAreNamed(t *testing.T) {
	t.Parallel()
	empty := writeFile(t, filepath.Join(t.TempDir(), "empty"), "\n")
	for args, want := range map[string]string{
		"--password-file " + empty:                    empty + " must hold one line",
		"--password-file /nowhere":                    "/nowhere: no such file",
		"--readonly-password x":                       "needs a --password",
		"--cluster-secret short":                      "at least 16 characters",
		"--tls-cert " + empty:                         "--tls-key",
		"--tls-cert " + empty + " --tls-key " + empty: "not a certificate and its key",
	} {
		output, code := run(t, binary, strings.Fields("serve "+args)...)
		contains(t, output, want)
		equal(t, code != 0, true)
	}
}
