package e2e

import (
	"bufio"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"
	"github.com/getkin/kin-openapi/openapi3filter"
	"github.com/getkin/kin-openapi/routers"
	"github.com/getkin/kin-openapi/routers/legacy"

	"github.com/zraft/zraft/e2e/internal/rig"
)

// A restClient holds every response to the document that the node serves.
type restClient struct {
	t        *testing.T
	document *openapi3.T
	router   routers.Router
	used     map[string]bool // operations
}

func newRESTClient(t *testing.T, node *rig.Node) restClient {
	document, err := openapi3.NewLoader().LoadFromData([]byte(fetch(t, as(node, ""), "GET /v1/openapi.json").body))
	must(t, err)
	router, err := legacy.NewRouter(document) // which validates it
	must(t, err)
	return restClient{t, document, router, map[string]bool{}}
}

func (c restClient) expect(node *rig.Node, line, want string, headers ...string) {
	c.t.Helper()
	got := fetch(c.t, node, line, headers...)
	matches(c.t, line, strings.TrimSpace(fmt.Sprint(got.StatusCode, " ", got.body)), want)
	got.Request.URL.Path = got.Request.URL.EscapedPath()
	route, parameters, err := c.router.FindRoute(got.Request)
	must(c.t, err)
	c.used[route.Operation.OperationID] = true
	if err := openapi3filter.ValidateResponse(c.t.Context(), &openapi3filter.ResponseValidationInput{
		RequestValidationInput: &openapi3filter.RequestValidationInput{Request: got.Request, PathParams: parameters, Route: route},
		Status:                 got.StatusCode, Header: got.Header, Body: io.NopCloser(strings.NewReader(got.body)),
		Options: &openapi3filter.Options{IncludeResponseStatus: true},
	}); err != nil {
		c.t.Errorf("%s: %.600s", line, err)
	}
}

func problem(status int, kind string) string {
	return fmt.Sprintf(`%d {"type":"urn:zraft:%s",…}`, status, kind)
}

func TestTheLeaderboardAPI(t *testing.T) {
	t.Parallel()
	cluster := startGuarded(t, 3, "--request-timeout=1s", "--election-timeout=2s")
	leader, followers := cluster.Roles()
	node := followers[0]
	c := newRESTClient(t, node)
	node.Connect().Pipeline([]string{"ZADD", "plain", "1", "a"}, []string{"SET", "text", "v"})
	const b = "/v1/boards/a%2Fb"
	for _, tt := range [][2]string{
		{"GET /v1/boards", `200 {"boards":[],"cursor":null}`},
		{"GET " + b, problem(404, "not-found")},
		{"PUT " + b + ` {"keep":"sum","ranks":"dense","reset":315360000,"cap":3}`, `201 {"name":"a/b","type":"board","order":"desc","keep":"sum",…}`},
		{"PUT " + b + ` {"keep":"sum","ranks":"dense","reset":315360000,"cap":3,"shift":null}`, `200 {"name":"a/b",…}`},
		{"PUT " + b, problem(409, "other-rules")},
		{`PUT /v1/boards/x {"kep":"sum"}`, problem(400, "invalid")},
		{`PUT /v1/boards/text`, problem(409, "wrong-type")},
		{`PUT /v1/boards/%FF?db=2 {"reset":"weekly"}`, `201 {"name":{"base64":"/w=="},…"reset":"weekly",…}`},
		{"POST " + b + `/scores {"member":"ada","score":0.1,"meta":"<b>"}`, `200 {"rank":1,"member":"ada","score":0.1,"meta":"\u003cb\u003e","at":…,"total":1,"percentile":100,"changed":1,"previous_rank":null,"previous_score":null}`},
		{"POST " + b + `/scores {"member":{"base64":"/w=="},"score":"inf"}`, `200 {"rank":1,"member":{"base64":"/w=="},"score":"inf","meta":null,…}`},
		{"POST " + b + `/scores {"member":"","score":0.1}`, `200 {"rank":2,"member":"",…}`},
		{"POST " + b + `/scores {"member":"late","score":0}`, `200 null`},
		{"POST " + b + `/scores {"member":"ada"}`, problem(400, "invalid")},
		{"POST " + b + `/scores {"member":"ada","score":1e999}`, problem(400, "invalid")},
		{"GET " + b + "/top?count=1&offset=1", `200 {"entries":[{"rank":2,"member":"ada",…}],"total":3}`},
		{"GET " + b + "/top?period=1", `200 {"entries":[]}`},
		{"GET " + b + "/top?limit=1", problem(400, "invalid")},
		{"GET " + b + "/rank?member=%FF", `200 {"rank":1,…"total":3,"percentile":100}`},
		{"GET " + b + "/rank?member=nobody", problem(404, "not-found")},
		{"GET " + b + "/around?member=&radius=1", `200 {"entries":[{"rank":2,"member":"ada",…},{"rank":2,"member":"",…}],"total":3}`},
		{"GET " + b + "/among?member=nobody&member=ada", `200 {"entries":[{"rank":2,"member":"ada",…,"position":1}],"total":3}`},
		{"GET " + b + "/histogram", `200 {"buckets":[{"from":0.1,"to":0.1,"count":3}]}`},
		{"GET " + b + "/stream?count=0", problem(400, "invalid")},
		{"GET /v1/boards/plain/top", `200 {"entries":[{"rank":1,"member":"a","score":1,"meta":null,"at":null}],"total":1}`},
		{"GET /v1/boards?type=all", `200 {"boards":[{"name":"a/b",…},{"name":"plain","type":"zset",…}],"cursor":null}`},
		{"DELETE " + b + "/members?member=ada&member=nobody", `200 {"removed":1}`},
		{"DELETE /v1/boards/plain", problem(409, "wrong-type")},
		{"GET /v1/cluster", `200 {"cluster":…"leader":"` + leader.Advertise + `"…}`},
	} {
		c.expect(node, tt[0], tt[1])
	}
	runALiveGame(t, c, node)
	for _, via := range cluster.Nodes {
		c.expect(via, "POST "+b+`/scores {"member":"bob","score":5}`, `200 {…"score":5,…}`, "Idempotency-Key", "game-1")
	}
	c.expect(as(node, ""), "GET "+b, problem(401, "unauthorized"))
	c.expect(as(node, ""), "GET "+b+"/stream?access_token="+password, problem(401, "unauthorized"))
	c.expect(as(node, readOnlyPassword), "GET "+b, `200 {…"total":3,…}`)
	c.expect(as(node, readOnlyPassword), "DELETE "+b, problem(403, "read-only"))
	c.expect(as(node, readOnlyPassword), "PUT /v1/boards/new", problem(403, "read-only"))
	c.expect(node, "DELETE "+b, "204")
	c.expect(node, "DELETE "+b, problem(404, "not-found"))

	watcher := watch(t, as(node, ""), "/v1/boards/plain/stream?access_token="+readOnlyPassword)
	contains(t, watcher.next(), `"member":"a"`)
	for _, follower := range followers {
		follower.Kill()
	}
	c.expect(leader, `POST /v1/boards/b/scores {"member":"a","score":1}`, problem(503, "uncertain"))
	c.expect(leader, "GET /v1/boards/b/top", problem(503, "not-applied"))
	c.expect(leader, "GET /v1/cluster", `200 {…"error":…}`)
	contains(t, watch(t, leader, "/v1/boards/plain/stream").next(), "event: problem", "not-applied")

	for _, path := range c.document.Paths.Map() {
		for _, operation := range path.Operations() {
			if !c.used[operation.OperationID] {
				t.Errorf("%s was not tried", operation.OperationID)
			}
		}
	}
}

func runALiveGame(t *testing.T, c restClient, node *rig.Node) {
	const g = "/v1/boards/game"
	node.Connect().Do("ZADD", "game", "5", "old")
	c.expect(node, "POST "+g+`/scores {"member":"a","score":1}`, `409 {…\"from\"…}`)
	c.expect(node, "PUT "+g+` {"from":"game","keep":"sum","history":3}`, `201 {…"total":1,…"period_number":0}`)
	for range 2 {
		c.expect(node, `POST /v1/scores {"scores":[{"board":"game","member":12345,"score":4,"groups":["fr"],"meta":{"level": 9}},`+
			`{"board":"game","member":12345,"score":4,"subscore":2},{"board":"side","member":"a","score":1}]}`,
			`200 {"entries":[…"member":"12345","score":8,"meta":"{\"level\":9}",…"subscore":2,"groups":["fr"]},…]}`, "Idempotency-Key", "match-1")
	}
	stream, subscriber := watch(t, node, g+"/stream?group=fr"), node.Connect()
	contains(t, stream.next(), `"total":1`)
	subscriber.Do("SUBSCRIBE", "__board@0__:game")
	for _, tt := range [][2]string{
		{`POST /v1/scores {"scores":[{"board":"game","member":"x","score":1},{"board":"text","member":"x","score":1}]}`, problem(409, "wrong-type")},
		{`POST /v1/scores {"scores":[{"board":"game","member":"x","score":[]}]}`, `400 {…scores[0].score…}`},
		{"GET " + g + "/rank?member=x", problem(404, "not-found")},
		{`POST /v1/boards/gone/scores {"member":"a","score":1,"nocreate":true}`, problem(404, "not-found")},
		{"POST " + g + "/scores \uFEFF" + `{"member":"old","score":1,"force":true}`, `200 {…"score":1,…"changed":1,"previous_rank":2,"previous_score":5}`},
		{"PUT " + g + `/meta {"member":"old","meta":"Renamed"}`, "204"},
		{"GET " + g + "/search?text=rena", `200 {"entries":[{"rank":2,"member":"old",…}],"total":2}`},
		{"PATCH " + g + ` {"cap":9}`, `200 {…"cap":9,…}`},
		{"POST " + g + "/reset", `200 {"ended":0}`},
		{"GET " + g + "/periods", `200 {"periods":[{"number":1,"start":…,"end":null,"total":0},{"number":0,…"total":2}]}`},
		{"GET " + g + "/top?number=0&group=fr", `200 {"entries":[{"rank":1,"member":"12345",…}],"total":1}`},
		{"DELETE " + g + "/entries?member=old", `200 {"erased":1}`},
		{"PUT " + g + "/bans?member=12345", `200 {"banned":1}`},
		{"POST " + g + `/scores {"member":"12345","score":1}`, `200 null`},
		{"GET " + g + "/bans", `200 {"members":["12345"]}`},
		{"DELETE " + g + "/bans?member=12345", `200 {"unbanned":1}`},
		{"GET /v1/session", `200 {"read_only":false}`},
	} {
		c.expect(node, tt[0], tt[1])
	}
	contains(t, stream.next(), "event: reset", `{"ended":0}`)
	expect(t, subscriber.Receive(), `["message" "__board@0__:game" "reset 0"]`)
}

type watcher struct {
	t *testing.T
	*bufio.Reader
}

func watch(t *testing.T, node *rig.Node, target string) watcher {
	t.Helper()
	request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, "http://"+node.HTTP+target, nil)
	must(t, err)
	request.Header.Set("Authorization", "Bearer "+node.Password)
	response, err := webClient.Do(request)
	must(t, err)
	t.Cleanup(func() { _ = response.Body.Close() })
	equal(t, response.Header.Get("Content-Type"), "text/event-stream")
	return watcher{t, bufio.NewReader(response.Body)}
}

func (w watcher) next() (event string) {
	w.t.Helper()
	for !strings.HasSuffix(event, "\n\n") {
		line, err := w.ReadString('\n')
		must(w.t, err)
		event += line
	}
	return event
}

func TestAThousandWatchersShareOneComputation(t *testing.T) {
	_, followers := startCluster(t, 3).Roles()
	node, writer := followers[0], followers[1].Connect()
	watchers := make([]watcher, 1000)
	for i := range watchers {
		watchers[i] = watch(t, node, "/v1/boards/b/stream?count=1")
		equal(t, watchers[i].next(), "event: top\ndata: {\"entries\":[],\"total\":0}\n\n")
	}
	const writes = 300
	for i := range writes {
		writer.Do("LB.SUBMIT", "b", "ada", strconv.Itoa(i+1))
	}
	for _, w := range watchers {
		for events := 1; !strings.Contains(w.next(), fmt.Sprintf(`"score":%d,`, writes)); events++ {
			if events == writes-1 {
				t.Fatal("no burst was merged")
			}
		}
	}
	_, metrics := get(t, node, "/metrics")
	if looks, _ := strconv.Atoi(regexp.MustCompile(`command="lb.top"} (\d+)`).FindStringSubmatch(metrics)[1]); looks >= len(watchers) {
		t.Errorf("the top was computed %d times", looks)
	}
	node.Stop() // with the streams open
}

func TestASlowWatcherHoldsNobodyUp(t *testing.T) {
	t.Parallel()
	node := startCluster(t, 1).Nodes[0]
	conn := node.Connect()
	var submissions [][]string
	for i := range 500 { // so that each event is 2 MB, and a few fill any socket
		submissions = append(submissions, []string{"LB.SUBMIT", "b", strconv.Itoa(i), "0", "META", strings.Repeat("m", 4000)})
	}
	conn.Pipeline(submissions...)
	const target = "/v1/boards/b/stream?count=500"
	watch(t, node, target) // and never read
	quick := watch(t, node, target)
	for score := 1; score <= 8; score++ {
		conn.Do("LB.SUBMIT", "b", "ada", strconv.Itoa(score))
		for !strings.Contains(quick.next(), fmt.Sprintf(`"ada","score":%d,`, score)) {
			continue
		}
	}
}
