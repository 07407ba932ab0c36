package e2e

import (
	"context"
	"encoding/json"
	"fmt"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/coder/websocket"

	"github.com/zraft/zraft/e2e/internal/rig"
	"github.com/zraft/zraft/internal/resp/resptest"
)

type envelope struct {
	RequestID, Room, Controller, Action, Node string
	Status                                    int
	Result, Volatile                          json.RawMessage
	Error                                     *struct {
		ID    string
		Code  int
		Props []string
	}
}

func parseEnvelope(t *testing.T, text string) (e envelope) {
	t.Helper()
	must(t, json.Unmarshal([]byte(text), &e))
	contains(t, text, `"index":null,"collection":null`, `"headers":{}`)
	equal(t, e.RequestID != "" && e.Node != "" && (e.Error == nil) == (e.Status == 200), true)
	return e
}

// outcome gives the result, or else the error.
func (e envelope) outcome() string {
	if e.Error == nil {
		return string(e.Result)
	}
	return fmt.Sprint(e.Status, " ", e.Error.ID, " ", e.Error.Props)
}

func askKuzzle(t *testing.T, node *rig.Node, line string, headers ...string) envelope {
	t.Helper()
	response := fetch(t, node, line, headers...)
	e := parseEnvelope(t, response.body)
	equal(t, [2]string{fmt.Sprint(response.StatusCode), response.Header.Get("Content-Type")}, [2]string{fmt.Sprint(e.Status), "application/json"})
	return e
}

func matches(t *testing.T, what, got, want string) {
	t.Helper()
	if !regexp.MustCompile("^" + strings.ReplaceAll(regexp.QuoteMeta(want), "…", ".*") + "$").MatchString(got) {
		t.Errorf("%.200s\n got: %.500s\nwant: %s", what, got, want)
	}
}

type socket struct {
	*websocket.Conn
	t *testing.T
}

func dialSocket(t *testing.T, node *rig.Node) socket {
	t.Helper()
	conn, _, err := websocket.Dial(t.Context(), "ws://"+node.HTTP, nil) //nolint:bodyclose // the library owns it
	must(t, err)
	t.Cleanup(func() { _ = conn.CloseNow() })
	return socket{conn, t}
}

func (s socket) send(text string) {
	must(s.t, s.Write(s.t.Context(), websocket.MessageText, []byte(text)))
}

func (s socket) receive() string {
	ctx, cancel := context.WithTimeout(s.t.Context(), rig.Timeout)
	defer cancel()
	_, data, err := s.Read(ctx)
	must(s.t, err)
	return string(data)
}

func (s socket) ask(frame string) envelope {
	s.t.Helper()
	s.send(`{"requestId":"r",` + frame[1:])
	e := parseEnvelope(s.t, s.receive())
	equal(s.t, e.Room, e.RequestID)
	return e
}

// Each recorded request meets this data. Its action has a result, and for a
// write a command that shows the effect.
var (
	recordingData = []string{"FLUSHALL", "ZADD k 1 a 1 b 2 c 3 d/e", "ZADD a 5 x 1 y", "ZADD b 2 x"}
	recordedWants = map[string][]string{
		"publicApi":  {`{"auth":…"zadd":{"controller":"ms","action":"zadd","http":[{"verb":"POST","url":"/ms/_zadd/:_id",…`},
		"checkToken": {`{"valid":true,"kuid":"-1","expiresAt":-1}`},
		"zadd":       {"1", `ZSCORE "k /1" a`, `"1.5"`}, "zadd null": {"400 api.assert.invalid_type [score number]"},
		"zrange": {`["a","1","b","1","c","2","d/e","3"]`}, "zrevrange": {`["d/e","3","c","2"]`},
		"zrem": {"2", "ZCARD k", "2"}, "zcard": {"4"}, "zcount": {"2"}, "zincrby": {`"3"`}, "zlexcount": {"4"},
		"zinterstore": {"1", "ZSCORE d x", `"4"`}, "zunionstore": {"2", "ZCARD d", "2"},
		"zrangebylex": {`["a","b"]`}, "zrevrangebylex": {`["d/e","c"]`},
		"zrangebyscore": {`["a","1","b","1"]`}, "zrevrangebyscore": {`["c","2","b","1","a","1"]`},
		"zrank": {"null"}, "zrevrank": {"3"}, "zscore": {`"1"`}, "zscore empty": {"null"}, "zscan": {`["0",["a","1"]]`},
		"zremrangebylex": {"4", "EXISTS k", "0"}, "zremrangebyrank": {"2", "ZCARD k", "2"}, "zremrangebyscore": {"2", "ZCARD k", "2"},
		"del": {"2", "KEYS *", `["k"]`}, "exists": {"2"}, "exists b,c": {"1"},
		"expire": {"1"}, "pexpire": {"1"}, "expireat": {"1", "EXISTS k", "0"}, "pexpireat": {"1", "EXISTS k", "0"},
		"persist": {"0"}, "ttl": {"-1"}, "pttl": {"-1"}, "type": {`"zset"`}, "keys": {"[]"}, "scan": {`["0",["…","…","…"]]`},
		"rename": {`"OK"`, "ZCARD n", "4"}, "renamenx": {"1", "ZCARD n", "4"}, "dbsize": {"3"}, "flushdb": {`"OK"`, "DBSIZE", "0"},
		"ping": {`"PONG"`}, "time": {`["1…","…"]`}, "randomkey": {`"…"`}, "get": {"409 zraft.data.wrong_type []"}, "set": {"null", "TYPE k", "zset"},
	}
)

func TestTheRecordedSDKRequests(t *testing.T) {
	t.Parallel()
	_, followers := startCluster(t, 3).Roles()
	node := followers[0]
	conn, ws := node.Connect(), dialSocket(t, node)
	for file, ask := range map[string]func(string) envelope{
		"sdk-websocket-frames.txt": ws.ask,
		"sdk-http-requests.txt": func(line string) envelope {
			line, authorization, _ := strings.Cut(line, "  ")
			return askKuzzle(t, node, line, "Authorization", authorization)
		},
	} {
		lines := strings.Split(strings.TrimSpace(readFile(t, "testdata/"+file)), "\n")[1:]
		equal(t, len(lines), 46)
		for _, line := range lines {
			var setup [][]string
			for _, command := range recordingData {
				setup = append(setup, resptest.Split(command))
			}
			conn.Pipeline(setup...)
			e := ask(line)
			for marker, variant := range map[string]string{`"score":null`: " null", `"member":""`: " empty", `"b,c"`: " b,c"} {
				if strings.Contains(line, marker) {
					e.Action += variant
				}
			}
			want := recordedWants[e.Action]
			if matches(t, line, e.outcome(), want[0]); len(want) > 1 {
				converse(t, conn, "> "+want[1]+"\n"+want[2])
			}
		}
	}
}

func TestKuzzleArguments(t *testing.T) {
	t.Parallel()
	_, followers := startCluster(t, 3).Roles()
	node := followers[0]
	const add, one = "POST /ms/_zadd/z ", `"elements":[{"score":"1","member":"a"}]`
	for _, tt := range [][2]string{
		{add, "400 api.assert.body_required []"},
		{add + `{}`, "400 api.assert.missing_argument [body.elements]"},
		{add + `{"elements":{}}`, "400 api.assert.invalid_type [body.elements array]"},
		{add + `{"elements":[],"nx":true,"xx":"true"}`, "400 api.assert.mutually_exclusive [nx xx]"},
		{add + `{"elements":[]}`, "400 api.assert.empty_argument [elements]"},
		{add + `{"elements":[1,2],"incr":1}`, "400 api.assert.too_many_arguments [elements]"},
		{add + `{"elements":[null]}`, "400 api.assert.invalid_argument [elements <array of objects>]"},
		{add + `{"elements":[{"score":1,"member":"a"},{"member":0}]}`, "400 api.assert.missing_argument [elements[1].member]"},
		{add + `{"elements":[{"score":"1abc","member":"a"}]}`, "400 api.assert.invalid_type [score number]"},
		{add + `{` + one + `,"nx":"maybe"}`, "400 api.assert.invalid_type [body.nx boolean]"},
		{add + `{"elements":`, "400 network.http.body_parse_failed []"},
		{"GET /ms/_nothing/z", "404 network.http.url_not_found [GET /ms/_nothing/z]"},
		{"GET /ms/_dbsize", "0"},

		{add + `{` + one + `,"nx":"false","xx":"false","ch":"false","incr":"false"}`, "1"},
		{add + `{"elements":[{"score":0,"member":"a"}],"gt":true,"ch":true}`, "0"},
		{add + `{` + one + `,"incr":"true"}`, `"2"`},
		{add + `{"elements":[{"score":"-inf","member":{"base64":"/w=="}},{"score":"Infinity","member":12345678901234567890}]}`, "2"},
		{"GET /ms/_zrangebyscore/z?min=-inf&max=%2Binf&limit=0&limit=9&options=WithScores", `[{"base64":"/w=="},"-inf","a","2","12345678901234567890","inf"]`},
		{"GET /ms/_zscore/z/%FF", `"-inf"`},
		{"GET /ms/_zrangebyscore/z?min=0&max=1&limit=1", "400 api.assert.invalid_argument [limit an offset and a count]"},
		{"GET /ms/_zcount/z?min=low&max=1", "400 api.assert.invalid_argument []"},
		{`POST /ms/_set/.. {"value":5,"ex":"100"}`, `"OK"`},
		{"GET /ms/..", `"5"`},
		{"GET /ms/_ttl/..", "100"},
		{`DELETE /ms {"keys":".."}`, "1"},
	} {
		matches(t, tt[0], askKuzzle(t, node, tt[0]).outcome(), tt[1])
	}
	e := askKuzzle(t, node, add, "X-Kuzzle-Volatile", `{"a":1}`)
	equal(t, fmt.Sprintf("%d %s %s", e.Error.Code, e.Volatile, e.Result), `33619976 {"a":1} null`)

	ws := dialSocket(t, node)
	for frame, want := range map[string]string{
		`{"controller":"memoryStorage","action":"zadd","body":{}}`: "400 api.assert.missing_argument [_id]",
		`{"controller":"ms","action":"pfadd"}`:                     "404 api.process.action_not_found [ms pfadd]",
		`{"controller":"document","action":"get"}`:                 "404 api.process.controller_not_found [document]",
		`{"controller":`: "400 network.websocket.unexpected_error …",
	} {
		matches(t, frame, ws.ask(frame).outcome(), want)
	}
}

func TestKuzzleTokens(t *testing.T) {
	t.Parallel()
	node := as(startGuarded(t, 1).Nodes[0], "")
	const write = `POST /ms/_set/k {"value":"v"}`
	for _, tt := range [][3]string{
		{"", "GET /_publicApi", "{…}"},
		{"", "GET /ms/_ping", "401 security.rights.unauthorized []"},
		{"h.e30.wrong", "GET /ms/k", "401 security.token.invalid []"},
		{"h.e30." + readOnlyPassword, write, "403 security.rights.forbidden []"},
		{"h.e30." + password, write, `"OK"`},
		{readOnlyPassword, "GET /ms/k", `"v"`},
		{"", `POST /_checkToken {"token":"h.e30.` + password + `"}`, `{"valid":true,"kuid":"default",…`},
		{"", `POST /_checkToken {"token":"h.e30.wrong"}`, `{"valid":false,…`},
	} {
		matches(t, tt[1], askKuzzle(t, as(node, tt[0]), tt[1]).outcome(), tt[2])
	}
	ws, large := dialSocket(t, node), `{"controller":"ms","action":"set","_id":"k","body":{"value":"`+strings.Repeat("v", 1<<20)+`"},"jwt":"h.e30.`+password+`"}`
	equal(t, ws.ask(`{"controller":"ms","action":"get","_id":"k","jwt":"h.e30.`+password+`"}`).outcome(), `"v"`)
	equal(t, ws.ask(`{"controller":"ms","action":"get","_id":"k"}`).Status, 401)
	equal(t, ws.ask(large).outcome(), `"OK"`)
}

func TestASocketAnswersPingsWhileItWaits(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 3, "--election-timeout=5s")
	leader, followers := c.Roles()
	ws := dialSocket(t, followers[0])
	leader.Signal(syscall.SIGSTOP)
	const n = 50
	for i := range n {
		ws.send(fmt.Sprintf(`{"requestId":"%d","controller":"ms","action":"zincrby","_id":"z","body":{"member":"a","value":1}}`, i+1))
	}
	pong := make(chan error)
	go func() { pong <- ws.Ping(t.Context()) }()
	rig.Until(t, "both kinds of pong", func() bool {
		ws.send(`{"p":1}`)
		equal(t, ws.receive(), `{"p":2}`)
		select {
		case err := <-pong:
			return err == nil
		default:
			return false
		}
	})
	leader.Signal(syscall.SIGCONT)
	for range n {
		e := parseEnvelope(t, ws.receive())
		equal(t, e.outcome(), `"`+e.Room+`"`)
	}
	go func() { _, _, _ = ws.Read(t.Context()) }() // to answer the goodbye
	followers[0].Stop()
}

func TestKuzzleOnOtherTypes(t *testing.T) {
	t.Parallel()
	node := startCluster(t, 1).Nodes[0]
	for _, tt := range [][2]string{
		{`POST /ms/_mset {"entries":[{"key":"a","value":0},{"key":"b","value":"x"}]}`, `"OK"`},
		{`POST /ms/_incrby/a {"value":5}`, `5`},
		{`POST /ms/_append/b {"value":"yz"}`, `3`},
		{`GET /ms/_mget?keys=a,b,c`, `["5","xyz",null]`},
		{`POST /ms/_hmset/h {"entries":[{"field":"f","value":"v"},{"field":"g","value":2}]}`, `"OK"`},
		{`GET /ms/_hgetall/h`, `{"f":"v","g":"2"}`},
		{`DELETE /ms/_hdel/h {"fields":["f"]}`, `1`},
		{`POST /ms/_sadd/s {"members":["m"]}`, `1`},
		{`POST /ms/_sdiffstore/s {"destination":"d","keys":["none"]}`, `1`},
		{`POST /ms/_spop/d`, `"m"`},
		{`POST /ms/_rpush/l {"values":["a","b"]}`, `2`},
		{`POST /ms/_rpoplpush {"source":"l","destination":"l"}`, `"b"`},
		{`GET /ms/_lindex/l/1`, `"a"`},
		{`POST /ms/_zadd/z {"elements":[{"member":"m","score":100}]}`, `1`},
		{`POST /ms/_zadd/z?gt=true {"elements":[{"member":"m","score":1}],"ch":true}`, `0`},
		{`POST /ms/_mset {"entries":[{"key":"a"}]}`, `400 api.assert.invalid_argument …`},
	} {
		matches(t, tt[0], askKuzzle(t, node, tt[0]).outcome(), tt[1])
	}
}
