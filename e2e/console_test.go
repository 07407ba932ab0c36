package e2e

import (
	"context"
	"flag"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/zraft/zraft/e2e/internal/rig"
)

var screenshots = flag.String("screenshots", "", "a directory for pictures of the console")

// A browser is a tab in Chromium that can reach nothing but loopback.
type browser struct {
	t   *testing.T
	ctx context.Context
}

func openBrowser(t *testing.T) browser {
	need(t, "chromium", "--version")
	options := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath("chromium"), chromedp.NoSandbox, chromedp.WindowSize(1280, 900),
		chromedp.WSURLReadTimeout(2*rig.Timeout), chromedp.Flag("no-proxy-server", true),
		chromedp.Flag("host-resolver-rules", "MAP rebound.example 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"))
	ctx, cancel := context.WithTimeout(context.Background(), 5*rig.Timeout)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewExecAllocator(ctx, options...)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewContext(ctx)
	t.Cleanup(cancel)
	return browser{t, ctx}
}

func (b browser) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	must(b.t, chromedp.Do(b.ctx, steps...))
}

func (b browser) eval(expression string) string {
	b.t.Helper()
	text, err := chromedp.Run(b.ctx, chromedp.Evaluate[string]("Promise.resolve("+expression+").then(String)", chromedp.EvalAwaitPromise))
	must(b.t, err)
	return text
}

// text returns what is visible of an element.
func (b browser) text(selector string) string {
	b.t.Helper()
	return b.eval(fmt.Sprintf(`[...document.querySelectorAll(%q)].filter(e => e.checkVisibility()).map(e => e.innerText).join("\n")`, selector))
}

func (b browser) await(selector, want string) {
	b.t.Helper()
	rig.Eventually(b.t, fmt.Sprintf("%s to show %q", selector, want), func() error {
		if got := b.text(selector); !strings.Contains(got, want) {
			return fmt.Errorf("it shows %q", got)
		}
		return nil
	})
}

// enter moves the focus to an element, and types.
func (b browser) enter(selector, keys string) {
	b.t.Helper()
	b.eval(fmt.Sprintf(`(e => (e.focus(), e.select?.()))(document.querySelector(%q))`, selector))
	b.do(chromedp.KeyEvent(keys))
}

func (b browser) photograph(name string) {
	if *screenshots == "" {
		return
	}
	b.eval("(Element.prototype.animate = () => {}, document.getAnimations().map(a => a.finish()))")
	picture, err := chromedp.Run(b.ctx, chromedp.FullScreenshot(100))
	must(b.t, err)
	must(b.t, os.WriteFile(filepath.Join(*screenshots, name+".png"), picture, 0o644))
}

func TestTheConsoleThroughAFailover(t *testing.T) {
	b, port := openBrowser(t), rig.FreePorts(9)
	d := startDev(t, t.TempDir(), port, "--demo")
	b.do(chromedp.Navigate("http://" + rig.Loopback(port+3+(d.lead+1)%3)))
	b.await("#health", "Healthy")
	b.await("#range", "1–15 of 4,000")
	moves := func() {
		before := b.text("#entries")
		rig.Until(t, "the top to move", func() bool { return b.text("#entries") != before })
	}
	moves()

	b.enter("#next", "\r")
	b.await("#range", "16–30")
	b.enter("#first", "\r")
	b.await("#range", "1–15")
	b.enter("#member", "nobody\r")
	b.await("#lookup-notice", "Nobody of that name")
	b.enter("#entries tr:nth-child(9) button", "\r")
	b.await("#lookup-notice", "of 4,000 · percentile 99")
	rig.Until(t, "a histogram and a rate", func() bool {
		return b.eval(`histogram.children.length == 28 && parseInt(rate.innerText) > 0`) == "true"
	})
	if *screenshots != "" {
		rig.Until(t, "a longer chart", func() bool { return b.eval(`document.getElementById("rate-line").points.length > 30`) == "true" })
	}
	b.photograph("console")

	must(t, syscall.Kill(d.pids[d.lead], syscall.SIGKILL))
	b.await("#members .down", rig.Loopback(port+6+d.lead))
	b.await("#health", "2 of 3 ready")
	b.await("#members .leader", "Leader")
	moves()

	background := b.eval("getComputedStyle(document.body).backgroundColor")
	b.enter("#theme", "\r")
	equal(t, b.eval("getComputedStyle(document.body).backgroundColor") != background, true)
	b.photograph("failover")
	b.do(chromedp.EmulateViewport(360, 740))
	equal(t, b.eval("document.documentElement.scrollWidth"), "360")
	b.photograph("phone")

	must(t, syscall.Kill(d.pids[(d.lead+1)%3], syscall.SIGKILL))
	b.await("#health", "This node does not answer")
	b.await("#entries-notice", "Trying again")
	b.photograph("lost")
}

func TestTheConsoleKeepsTextAsText(t *testing.T) {
	t.Parallel()
	b, node := openBrowser(t), startGuarded(t, 1).Nodes[0]
	contains(t, fetch(t, node, "GET /").Header.Get("Content-Security-Policy"), "default-src 'none'", "require-trusted-types-for")
	b.do(chromedp.Navigate("http://" + node.HTTP))
	b.await("#sign-in", "This node has a password")
	b.enter("#password", "guess\r")
	b.await("#sign-in-error", "not right")
	b.photograph("sign-in")
	b.enter("#password", readOnlyPassword+"\r")
	b.await("#welcome", "Nothing to show yet")
	b.photograph("empty")

	const markup = `<img src=x onerror="document.title='run'">`
	node.Connect().Pipeline([]string{"LB.SUBMIT", markup, markup, "2", "META", "</td><script>"}, []string{"LB.SUBMIT", markup, "\xff\x00", "-inf"},
		[]string{"ZADD", "plain/\xfe", "1e21", strings.Repeat("long", 100)})
	b.await("#board-name", markup)
	b.await("#entries", markup+"\n\n</td><script>")
	b.await("#entries", `\xff\x00`)
	equal(t, b.eval(`document.title + document.querySelectorAll("main img, main script").length`), "zraft0")
	b.photograph("markup")

	b.do(chromedp.KeyEvent("/"))
	equal(t, b.eval("document.activeElement.id"), "search")
	b.enter("#search", "plain")
	rig.Until(t, "the search to narrow", func() bool { return strings.HasPrefix(b.text("#keys"), "plain") })
	b.enter("#keys a", "\r")
	b.await("#rules", "Sorted set")
	b.await("#entries", "1e+21")
	b.enter("#sign-out", "\r")
	equal(t, b.text("main"), "")
}

func TestTheConsoleModerates(t *testing.T) {
	t.Parallel()
	b, node := openBrowser(t), startGuarded(t, 1).Nodes[0]
	conn := node.Connect()
	conn.Pipeline([]string{"LB.SUBMIT", "game", "cheater", "9"}, []string{"LB.RESET", "game"}, []string{"LB.SUBMIT", "game", "cheater", "999"},
		[]string{"LB.SUBMIT", "game", "ada", "5", "GROUP", "fr", "META", "level 9"}, []string{"LB.SUBMIT", "game", "adam", "4"})
	b.do(chromedp.Navigate("http://" + node.HTTP))
	b.await("#sign-in", "password")
	b.enter("#password", password+"\r")
	b.await("#members", "Clients: "+node.RESP)
	b.await("#period", "Period 0")
	b.enter("#group", "fr\r")
	b.await("#range", "1–1 of 1")
	b.enter("#group", "\b\r")
	b.await("#range", "1–3 of 3")
	b.enter("#member", "DA\r")
	b.await("#neighbours", "adam")
	b.enter("#member", "cheater\r")
	b.await("#moderation", "Correct")
	b.photograph("moderation")
	b.enter("#correct", "\r")
	b.photograph("confirmation")
	b.enter("#new-score", "1\r")
	b.await("#lookup-notice", "Rank 3 of 3")
	b.eval(`(period.value = "0", period.dispatchEvent(new Event("change")))`)
	b.await("#range", "1–1 of 1")
	b.enter("#entries button", "\r")
	b.await("#moderation", "Ban")
	b.enter("#ban", "\r")
	b.await("#confirm", "every period")
	expect(t, conn.Do("LB.BANNED", "game"), "[]")
	b.enter("#confirm-yes", "\r")
	b.await("#entries-notice", "Nobody is here")
	expect(t, conn.Do("LB.BANNED", "game"), `["cheater"]`)
}

// A real browser, on a page of another site, tries each way in.
func TestABrowserCannotBeTurnedOnANode(t *testing.T) {
	t.Parallel()
	b, node := openBrowser(t), startCluster(t, 1).Nodes[0]
	node.Connect().Do("SET", "k", "private")
	site := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		_, _ = fmt.Fprintf(w, `<!doctype html><iframe name=sink></iframe>
			<form target=sink method=post enctype=text/plain action="http://%s/ms/_flushdb"></form>`, node.HTTP)
	}))
	defer site.Close()
	b.do(chromedp.Navigate(site.URL))
	for attempt, want := range map[string]string{
		`fetch("http://NODE/ms/k").then(r => r.text(), () => "refused")`:                                                    "refused",
		`fetch("http://NODE/ms/_flushdb", {method: "POST", mode: "no-cors"}).then(() => "done", () => "done")`:              "done",
		`new Promise(end => Object.assign(new WebSocket("ws://NODE"), {onopen: () => end("open"), onerror: () => end(0)}))`: "0",
		`new Promise(end => (document.querySelector("iframe").onload = () => end("done"), document.forms[0].submit()))`:     "done",
	} {
		equal(t, b.eval(strings.ReplaceAll(attempt, "NODE", node.HTTP)), want)
	}
	b.do(chromedp.Navigate("http://" + strings.Replace(node.HTTP, "127.0.0.1", "rebound.example", 1) + "/healthz"))
	equal(t, b.eval(`Promise.all([fetch("/ms/k"), fetch("/ms/_flushdb", {method: "POST"})]).then(all => all.map(r => r.status))`), "403,403")
	converse(t, node.Connect(), "> GET k\n\"private\"")
}
