package e2e

import (
	"encoding/json"
	"os"
	"slices"
	"testing"
)

// An exchange is a line of a recording of Redis 7.4.1. Each character stands
// for one byte. A line without a reply is run but not compared, because Redis's
// answer there depends on how it happens to store the value.
type exchange struct {
	Cmd   []string `json:"cmd"`
	RESP2 string   `json:"resp2"`
	RESP3 string   `json:"resp3"` // only where it differs
}

func fromLatin1(s string) string {
	var raw []byte
	for _, r := range s {
		raw = append(raw, byte(r))
	}
	return string(raw)
}

func readTranscript(t *testing.T) (exchanges []exchange) {
	f, err := os.Open("testdata/redis-7.4.1-transcript.jsonl")
	if err != nil {
		t.Fatal(err)
	}
	defer f.Close()
	for d := json.NewDecoder(f); d.More(); {
		var e exchange
		if err := d.Decode(&e); err != nil {
			t.Fatal(err)
		}
		for i, arg := range e.Cmd {
			e.Cmd[i] = fromLatin1(arg)
		}
		exchanges = append(exchanges, exchange{e.Cmd, fromLatin1(e.RESP2), fromLatin1(e.RESP3)})
	}
	return exchanges
}

func TestTranscript(t *testing.T) {
	t.Parallel()
	exchanges := readTranscript(t)
	leader, followers := startCluster(t, 3).Roles()
	for _, tt := range []struct {
		name, protocol string
		onLeader       bool
		pipeline       int
	}{
		{"RESP2 on a follower", "2", false, 1},
		{"RESP3 on a follower, pipelined", "3", false, 40},
		{"RESP2 on the leader, pipelined", "2", true, 500},
		{"RESP3 on the leader", "3", true, 2},
	} {
		t.Run(tt.name, func(t *testing.T) {
			conn := followers[0].Connect()
			if tt.onLeader {
				conn = leader.Connect()
			}
			conn.Do("FLUSHALL")
			conn.Do("HELLO", tt.protocol)
			for chunk := range slices.Chunk(exchanges, tt.pipeline) {
				var commands [][]string
				for _, e := range chunk {
					commands = append(commands, e.Cmd)
				}
				for i, got := range conn.Pipeline(commands...) {
					want := chunk[i].RESP2
					if tt.protocol == "3" && chunk[i].RESP3 != "" {
						want = chunk[i].RESP3
					}
					if want != "" && got.Raw != want {
						t.Fatalf("%q gives %q, want %q", chunk[i].Cmd, got.Raw, want)
					}
				}
			}
		})
	}
}
