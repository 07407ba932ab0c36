package server

import (
	"bytes"
	"io"
	"log/slog"
	"net"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/tidwall/redcon"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/costtest"
	"github.com/zraft/zraft/server/internal/commandinfo"
)

// The commands that the server answers stay out of the log, and count no steps. So a case is
// taken to have those of its arguments, and of the bytes that it sends and gets back, and these.
const (
	connectionSteps = 2000
	roundTripSteps  = 50
	// A command's pattern has a bound of its own, of about four million comparisons.
	patternSteps = 4 << 20 / 16
)

var costCases []string

// addCostCases adds lines, as costtest.Kinds.Inputs reads them. Each is a case for the last of
// its commands, runs on a connection of its own, and must succeed with plain arguments.
func addCostCases(lines string) {
	for line := range strings.Lines(strings.TrimSpace(lines)) {
		costCases = append(costCases, strings.TrimSpace(line))
	}
}

// withoutCostCases gives the reason why each of these commands has no case.
var withoutCostCases = map[string]string{
	"zraft|remove":   "It changes the members, and waits for them.",
	"zraft|transfer": "It moves leadership, and waits for an election.",
	"zraft|recover":  "It restarts the node.",
	"zraft|snapshot": "An operator asks for all of the data, on a frozen copy, and no limit applies.",
	"zraft|verify":   "An operator asks for all of the data, on a frozen copy, and no limit applies.",
	"zraft|digest":   "An operator asks for all of the data, on a frozen copy, and no limit applies.",
	"zraft|backup":   "An operator asks for all of the data, on a frozen copy, and no limit applies.",
}

func init() {
	addCostCases(`
		MULTI
		MULTI ; ECHO $value ; EXEC
		MULTI ; MGET { $name } ; DISCARD
		WATCH { $name } ; UNWATCH
		PING $value
		ECHO $value
		QUIT { $value }
		SUBSCRIBE { $name } ; RESET
		HELLO 3 { SETNAME $name }
		AUTH default $value
		SELECT $count
		READONLY
		READWRITE
		CLIENT ID
		CLIENT SETNAME $name
		CLIENT SETNAME $name ; CLIENT GETNAME
		CLIENT SETINFO LIB-NAME $name
		CLIENT SETNAME $name ; CLIENT INFO
		CLIENT LIST
		CLIENT LIST TYPE pubsub
		CLIENT LIST ID { 1% }
		CLIENT REPLY ON
		CLIENT UNBLOCK $count ERROR
		CLIENT KILL { ID 1000000 }
		CLIENT KILL { ADDR $name }
		INFO
		INFO { $name }
		TIME
		ROLE
		CLUSTER KEYSLOT $name
		WAIT 0 $count
		COMMAND
		COMMAND COUNT
		COMMAND INFO { $name }
		COMMAND INFO { zraft }
		COMMAND DOCS { $name }
		COMMAND DOCS { lb.create }
		COMMAND LIST FILTERBY PATTERN $pattern
		COMMAND LIST FILTERBY ACLCAT $name
		COMMAND GETKEYS MSET { $name v }
		CONFIG GET { $pattern }
		CONFIG SET { appendonly yes }
		CONFIG RESETSTAT
		SLOWLOG GET $count
		SLOWLOG LEN
		SLOWLOG RESET
		FUNCTION FLUSH
		ZRAFT STATUS
		ZRAFT SHARD ALL
		ZRAFT RULES
		ZRAFT RULES 0
		ZRAFT TOGETHER 1
		ZRAFT TOGETHER 1 ; ZRAFT TOGETHER 2 WITH 1 EXCEPT a
		ZRAFT TOGETHER 1 OFF
		SUBSCRIBE { $name }
		PSUBSCRIBE { $name }
		PSUBSCRIBE $pattern
		SSUBSCRIBE { $name }
		SUBSCRIBE { $name } ; UNSUBSCRIBE
		PSUBSCRIBE { $name } ; PUNSUBSCRIBE
		SSUBSCRIBE { $name } ; SUNSUBSCRIBE
		PUBSUB CHANNELS $pattern
		PUBSUB SHARDCHANNELS $pattern
		PUBSUB NUMSUB { $name }
		PUBSUB SHARDNUMSUB { $name }
		PUBSUB NUMPAT
	`)
	for _, cmd := range commandinfo.All() {
		if parent, ok := strings.CutSuffix(cmd.Name, "|help"); ok {
			addCostCases(parent + " HELP")
		}
	}
}

// startServer returns the address of a cluster of one node.
func startServer(t *testing.T) string {
	listen := func() net.Listener {
		l, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			t.Fatal(err)
		}
		return l
	}
	log := slog.New(slog.DiscardHandler)
	node, err := cluster.Start(cluster.Config{Dir: t.TempDir(), Listener: listen(), Logger: log})
	if err != nil {
		t.Fatal(err)
	}
	cfg := Config{Node: node, RESP: listen(), HTTP: listen(), Logger: log}
	s := Start(cfg)
	t.Cleanup(func() {
		s.Shutdown(t.Context())
		_ = node.Close()
	})
	// Once a write has passed, the node has a leader and its level.
	converse(t, cfg.RESP.Addr().String(), encodeRequest([][]string{{"LPUSH", "k", "v"}}), io.Discard)
	return cfg.RESP.Addr().String()
}

func encodeRequest(commands [][]string) (request []byte) {
	for _, words := range commands {
		request = redcon.AppendArray(request, len(words))
		for _, word := range words {
			request = redcon.AppendBulkString(request, word)
		}
	}
	return request
}

func dial(t *testing.T, addr string) net.Conn {
	c, err := net.Dial("tcp", addr)
	if err != nil {
		t.Fatal(err)
	}
	_ = c.SetDeadline(time.Now().Add(time.Minute))
	return c
}

// converse sends a request and QUIT, and returns how many bytes come back.
func converse(t *testing.T, addr string, request []byte, replies io.Writer) int {
	c := dial(t, addr)
	defer c.Close()
	go func() { // which may fail if the request has its own QUIT
		_, _ = (&net.Buffers{request, []byte("QUIT\r\n")}).WriteTo(c)
	}()
	n, _ := io.Copy(replies, c)
	return int(n)
}

func lastCommand(t *testing.T, commands [][]string) *command.Spec {
	var args [][]byte
	for _, word := range commands[len(commands)-1] {
		args = append(args, []byte(word))
	}
	cmd, err := fsm.Lookup(args)
	if err != nil {
		t.Fatal(err)
	}
	return cmd
}

// addClients gives the node other clients, and some of them many subscriptions.
func addClients(t *testing.T, addr string) {
	const clients, names = 200, 2000
	for i := range clients {
		c, words := dial(t, addr), []string{"PING"}
		t.Cleanup(func() { _ = c.Close() })
		if verbs := []string{"SUBSCRIBE", "PSUBSCRIBE", "SSUBSCRIBE"}; i < len(verbs) {
			words = []string{verbs[i]}
			for name := range names {
				words = append(words, "m"+strconv.Itoa(name))
			}
		}
		_, _ = c.Write(encodeRequest([][]string{words}))
		if _, err := c.Read(make([]byte, 1)); err != nil {
			t.Fatal(err)
		}
	}
}

func TestCostsOfTheServer(t *testing.T) {
	state := fsm.New()
	state.Seed(42)
	check := costtest.Start(t, func(commands [][]string) func() {
		var ops []byte
		for _, words := range commands {
			ops = fsm.Op{Args: bytes.Fields([]byte(strings.Join(words, " ")))}.Append(ops)
		}
		return func() { _, _ = state.Apply(1, ops, true) }
	})
	addr := startServer(t)
	addClients(t, addr)
	for _, line := range costCases {
		for in := range costtest.Arguments.Inputs(line, 2) {
			commands := in.Commands()
			request, steps := encodeRequest(commands), 0
			for _, words := range commands {
				steps += roundTripSteps + len(words)
			}
			if strings.Contains(line, "$pattern") {
				steps += patternSteps
			}
			check.Measure(costtest.Case{Entry: lastCommand(t, commands).Name, Name: in.Name, Run: func(w *costtest.Watch) {
				watch := func(n int) {
					request := bytes.Repeat(request, n)
					w.Start()
					size := len(request) + converse(t, addr, request, io.Discard)
					w.Stop(connectionSteps+n*steps+size/128, size)
				}
				watch(1)
				if n := w.Repeats(1 << 20 / len(request)); n > 1 {
					watch(n)
				}
			}})
		}
	}
}

func TestEveryCommandOfTheServerHasACostCase(t *testing.T) {
	addr, covered := startServer(t), map[*command.Spec]bool{}
	for _, line := range costCases {
		for in := range costtest.Arguments.Inputs(line, 0) {
			var replies bytes.Buffer
			covered[lastCommand(t, in.Commands())] = true
			converse(t, addr, encodeRequest(in.Commands()), &replies)
			if got := "\n" + replies.String(); strings.Contains(got, "\n-ERR") || got == "\n" {
				t.Errorf("%s gives %.200q, so it measures nothing", in.Name, got[1:])
			}
		}
	}
	for _, cmd := range commandinfo.All() {
		if handlers[cmd.ID].run != nil && !cmd.Has(command.Read|command.Write) && !covered[cmd] && withoutCostCases[cmd.Name] == "" {
			t.Errorf("%s has no case for \"make costs\"; see addCostCases", cmd.Name)
		}
	}
}
