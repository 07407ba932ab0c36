// Package operate is the operator's side of a cluster: status, membership,
// backups, and moving data in and out. It speaks RESP to any node.
package operate

import (
	"context"
	"crypto/rand"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"
	"github.com/redis/go-redis/v9/maintnotifications"
	"github.com/schollz/progressbar/v3"
	"golang.org/x/term"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/internal/placement"
)

const (
	connectTimeout = 5 * time.Second
	replyTimeout   = 10 * time.Minute // a snapshot or a digest of much data takes long
)

// Options say which node to use.
type Options struct {
	Addr, Password   string
	PreviousPassword string      // is tried if Password is refused
	TLS              *tls.Config // nil for none
	DB               int
	// Dial, if set, replaces TCP and TLS. It is for the simulator.
	Dial func(ctx context.Context, network, addr string) (net.Conn, error)
}

// A Client is one connection to a node. It prints results to standard output,
// and notes and progress to standard error.
type Client struct {
	*redis.Conn
	pool *redis.Client
}

// Connect returns once the node has answered.
func Connect(ctx context.Context, o Options) (*Client, error) {
	c, err := dial(ctx, &redis.Options{Addr: o.Addr, Password: o.Password, TLSConfig: o.TLS, DB: o.DB, Dialer: o.Dial})
	switch {
	case redis.HasErrorPrefix(err, "NOAUTH"):
		return nil, fmt.Errorf("%s needs a password; set ZRAFT_PASSWORD or --password-file", o.Addr)
	case redis.HasErrorPrefix(err, "WRONGPASS") && o.PreviousPassword != "":
		o.Password, o.PreviousPassword = o.PreviousPassword, ""
		return Connect(ctx, o)
	case redis.HasErrorPrefix(err, "WRONGPASS"):
		return nil, fmt.Errorf("%s does not accept the password", o.Addr)
	case err != nil:
		return nil, fmt.Errorf("cannot reach a node at %s (check --addr, and --tls if it uses TLS): %w", o.Addr, err)
	}
	return c, nil
}

func dial(ctx context.Context, o *redis.Options) (*Client, error) {
	logging.Disable()
	o.Protocol = 2 // in which a score stays text, and a map is a list
	o.DialTimeout, o.ReadTimeout, o.WriteTimeout, o.ContextTimeoutEnabled = connectTimeout, replyTimeout, replyTimeout, true
	o.MaxRetries, o.DialerRetries = -1, 1 // not everything is safe to send twice
	// Notices of maintenance need RESP3, and setting them up would look the address up once more.
	o.MaintNotificationsConfig = &maintnotifications.Config{Mode: maintnotifications.ModeDisabled}
	pool := redis.NewClient(o)
	c := &Client{pool.Conn(), pool}
	context.AfterFunc(ctx, c.Close) // Ctrl-C ends a wait
	greeting, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	if err := c.Ping(greeting).Err(); err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

// Close ends the connection.
func (c *Client) Close() { _ = c.pool.Close() }

// reconnect takes another connection to the same address, when it is next needed.
func (c *Client) reconnect() {
	_ = c.Conn.Close()
	c.Conn = c.pool.Conn()
}

// zraft runs a subcommand of ZRAFT.
func (c *Client) zraft(ctx context.Context, words ...string) (string, error) {
	text, err := c.Do(ctx, arguments(append([]string{"ZRAFT"}, words...))...).Text()
	if redis.HasErrorPrefix(err, "unknown command") {
		return "", errors.New("that server is not zraft")
	}
	return text, plain(err)
}

// plain takes from an error reply a code that says nothing.
func plain(err error) error {
	if err != nil && strings.HasPrefix(err.Error(), "ERR ") {
		return errors.New(strings.TrimPrefix(err.Error(), "ERR "))
	}
	return err
}

// send runs commands as a pipeline, and returns the first error.
func (c *Client) send(ctx context.Context, commands [][]string) error {
	return run(ctx, c.pipelineOf(ctx, commands))
}

func (c *Client) pipelineOf(ctx context.Context, commands [][]string) redis.Pipeliner {
	pipe := c.Pipeline()
	for _, words := range commands {
		pipe.Do(ctx, arguments(words)...)
	}
	return pipe
}

// arguments gives words the type that go-redis takes.
func arguments(words []string) []any {
	args := make([]any, len(words))
	for i, word := range words {
		args[i] = word
	}
	return args
}

func query[T cluster.Overview | cluster.Verification | cluster.Recovery | cluster.Status | placement.Rules](
	ctx context.Context, c *Client, words ...string,
) (value T, err error) {
	text, err := c.zraft(ctx, words...)
	if err == nil {
		err = json.Unmarshal([]byte(text), &value)
	}
	return value, err
}

func say(format string, args ...any)  { _, _ = fmt.Printf(format+"\n", args...) }
func note(format string, args ...any) { _, _ = fmt.Fprintf(os.Stderr, format+"\n", args...) }

// counted returns a number and its noun.
func counted(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprint(n, " ", noun)
}

func newID() string { return strings.ToLower(rand.Text()) }

// progress shows long work: as a bar in a terminal, and as a line now and then
// in a log. A total of -1 is unknown.
func progress(what string, total int64, bytes bool) *progressbar.ProgressBar {
	var out io.Writer = os.Stderr
	if !term.IsTerminal(int(os.Stderr.Fd())) {
		out = &progressLog{time.Now()}
	}
	bar := progressbar.NewOptions64(total, progressbar.OptionSetWriter(out), progressbar.OptionSetDescription(what),
		progressbar.OptionThrottle(100*time.Millisecond), progressbar.OptionShowBytes(bytes), progressbar.OptionShowCount(),
		progressbar.OptionClearOnFinish(), progressbar.OptionSetSpinnerChangeInterval(0))
	go func() { // in place of the library's own timer, which has a data race
		for pace := time.Tick(200 * time.Millisecond); total < 0 && !bar.IsFinished(); <-pace {
			_ = bar.Add(0)
		}
	}()
	return bar
}

type progressLog struct{ last time.Time }

func (l *progressLog) Write(p []byte) (int, error) {
	if line := strings.TrimSpace(string(p)); line != "" && time.Since(l.last) >= 2*time.Second {
		l.last = time.Now()
		note("%s", line)
	}
	return len(p), nil
}
