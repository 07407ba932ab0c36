package operate

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"net"
	"strings"
	"testing"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/resp/resptest"
	"github.com/zraft/zraft/internal/slot"
)

// nodeWith connects to a node that answers only PING and ZRAFT STATUS.
func nodeWith(t *testing.T, status cluster.Overview) *Client {
	text, err := json.Marshal(status)
	if err != nil {
		t.Fatal(err)
	}
	answers := map[string]string{"ping": "+PONG", "zraft status": fmt.Sprintf("$%d\r\n%s", len(text), text)}
	serve := func(conn net.Conn) {
		for r := bufio.NewReader(conn); ; {
			command, err := resptest.Read(r)
			if err != nil {
				return
			}
			answer, ok := answers[strings.ToLower(strings.Join(command.Texts(), " "))]
			if !ok {
				answer = "-ERR not now"
			}
			_, _ = fmt.Fprint(conn, answer, "\r\n") // the next read fails too
		}
	}
	c, err := Connect(t.Context(), Options{Dial: func(context.Context, string, string) (net.Conn, error) {
		here, there := net.Pipe()
		go serve(there)
		return here, nil
	}})
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func TestOneShardIsNotRestoredThroughANodeThatMayNotKnowTheOthers(t *testing.T) {
	for name, c := range map[string]struct {
		status  cluster.Overview
		refused bool
	}{
		"it is loading":        {cluster.Overview{Slots: slot.All, Problem: "loading data"}, true},
		"it has just split":    {cluster.Overview{Slots: fsm.Slots{First: 8192, End: slot.Count}}, true},
		"it is the only shard": {cluster.Overview{Slots: slot.All}, false},
	} {
		r := restoration{Client: nodeWith(t, c.status), RestoreOptions: RestoreOptions{Shard: new(8192)}}
		if err := r.chooseShards(t.Context()); (err != nil) != c.refused || err != nil && !strings.Contains(err.Error(), "not ready") {
			t.Errorf("%s: got %v", name, err)
		}
	}
}
