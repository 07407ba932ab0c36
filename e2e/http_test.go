package e2e

import (
	"io"
	"net"
	"net/http"
	"strings"
	"testing"

	"github.com/coder/websocket"

	"github.com/zraft/zraft/e2e/internal/rig"
)

var webClient = &http.Client{Timeout: rig.Timeout}

// A webExchange is a request and its whole response.
type webExchange struct {
	*http.Response
	body string
}

// fetch sends a request written as "VERB /target body". Headers come in pairs.
func fetch(t *testing.T, node *rig.Node, line string, headers ...string) webExchange {
	t.Helper()
	verb, rest, _ := strings.Cut(line, " ")
	target, body, _ := strings.Cut(rest, " ")
	request, err := http.NewRequestWithContext(t.Context(), verb, "http://"+node.HTTP+target, strings.NewReader(body))
	must(t, err)
	if request.Header.Set("Content-Type", "application/json"); node.Password != "" {
		request.Header.Set("Authorization", "Bearer "+node.Password)
	}
	for ; len(headers) > 0; headers = headers[2:] {
		if request.Header.Set(headers[0], headers[1]); headers[0] == "Host" {
			request.Host = headers[1]
		}
	}
	response, err := webClient.Do(request)
	must(t, err)
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	must(t, err)
	return webExchange{response, strings.TrimSpace(string(text))}
}

// as returns the node as a client with another password sees it.
func as(node *rig.Node, password string) *rig.Node {
	return &rig.Node{HTTP: node.HTTP, RESP: node.RESP, Password: password}
}

func TestPagesOfOtherSitesAreTurnedAway(t *testing.T) {
	t.Parallel()
	const friend = "https://game.example"
	node := startCluster(t, 1, "--cors-origins", friend, "--http-hosts", "scores.internal").Nodes[0]
	_, port, _ := net.SplitHostPort(node.HTTP)
	const write = `POST /ms/_set/k {"value":"v"}`
	for _, tt := range []struct {
		line    string
		headers []string
		status  int
	}{
		{write, []string{"Origin", "https://evil.example"}, http.StatusForbidden},
		{write, []string{"Origin", "null"}, http.StatusForbidden},
		{write, []string{"Origin", "http://127.0.0.1:1"}, http.StatusForbidden},
		{write, []string{"Content-Type", "text/plain"}, http.StatusUnsupportedMediaType},
		{write, []string{"Host", "evil.example:" + port, "Origin", "http://evil.example:" + port}, http.StatusForbidden},
		{"GET /v1/boards", []string{"Host", "localhost.evil.example"}, http.StatusForbidden},
		{"GET /ms/_dbsize", []string{"Sec-Fetch-Site", "cross-site"}, http.StatusForbidden},
		{"OPTIONS /v1/boards/b", []string{"Origin", "https://evil.example"}, http.StatusForbidden},
		{"GET /", []string{"Sec-Fetch-Site", "cross-site", "Sec-Fetch-Dest", "document"}, http.StatusOK},
		{"GET /v1/boards", []string{"Host", "localhost:" + port, "Origin", "http://localhost:" + port}, http.StatusOK},
		{"GET /v1/boards", []string{"Host", "scores.internal"}, http.StatusOK},
		{"GET /healthz", []string{"Host", "pod.cluster.local"}, http.StatusOK},
	} {
		if got := fetch(t, node, tt.line, tt.headers...); got.StatusCode != tt.status || got.Header.Get("Access-Control-Allow-Origin") != "" {
			t.Errorf("%s with %q gives %d %.100s", tt.line, tt.headers, got.StatusCode, got.body)
		}
	}
	_, response, err := websocket.Dial(t.Context(), "ws://"+node.HTTP, &websocket.DialOptions{HTTPHeader: http.Header{"Origin": {"https://evil.example"}}})
	if err == nil || response.Body.Close() != nil || response.StatusCode != http.StatusForbidden {
		t.Errorf("a socket from elsewhere gives %v", err)
	}
	converse(t, node.Connect(), "> DBSIZE\n0")

	contains(t, fetch(t, node, "OPTIONS /v1/boards/b/scores", "Origin", friend).Header.Get("Access-Control-Allow-Headers"), "Idempotency-Key")
	allowed := fetch(t, node, write, "Origin", friend, "Sec-Fetch-Site", "cross-site")
	equal(t, allowed.Status+allowed.Header.Get("Access-Control-Allow-Origin"), "200 OK"+friend)
}

func TestHTTPRequestsAreBounded(t *testing.T) {
	t.Parallel()
	node := startCluster(t, 1, "--max-request-bytes=64KiB", "--max-arguments=100", "--max-output-bytes=64KiB", "--output-timeout=500ms", "--max-clients=5").Nodes[0]
	conn := node.Connect()
	for i := range 3 {
		conn.Do("ZADD", "z", "1", strings.Repeat("m", 30_000+i))
	}
	for line, want := range map[string]string{
		`POST /ms/_set/k {"value":"` + strings.Repeat("v", 70_000) + `"}`:                         `"status":413`,
		`POST /ms/_set/k {"value":` + strings.Repeat("[", 1000) + strings.Repeat("]", 1000) + `}`: "nested more than 32",
		`DELETE /ms {"keys":[` + strings.Repeat(`"k",`, 100) + `"z"]}`:                            "the limit is 100 arguments",
		`GET /ms/_zrange/z?start=0&stop=-1`:                                                       "ask for less",
		`POST /v1/boards/b/scores {"member":"\ud800","score":1}`:                                  "half a character",
		`POST /v1/boards/b/scores {"member":"` + "\xff" + `","score":1}`:                          "not UTF-8",
		`POST /v1/boards/b/scores {"member":"a","score":1,"meta":"` + strings.Repeat("m", 70_000): `"status":413`,
	} {
		contains(t, fetch(t, node, line).body, want)
	}
	converse(t, conn, "> KEYS *\n[\"z\"]")

	slow := rig.Connect(t, node.HTTP, "")
	slow.SendRaw("POST /ms/_set/k HTTP/1.1\r\nHost: localhost\r\nContent-Length: 100\r\n\r\n{")
	contains(t, slow.Rest(), "408 Request Timeout")

	for range 5 {
		idle := rig.Connect(t, node.HTTP, "")
		idle.SendRaw("GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n")
		equal(t, idle.Receive().Raw, "HTTP/1.1 200 OK\r\n")
	}
	contains(t, fetch(t, node, "GET /ms/_ping").body, "max number of clients")
	equal(t, fetch(t, node, "GET /readyz").StatusCode, http.StatusOK)
}
