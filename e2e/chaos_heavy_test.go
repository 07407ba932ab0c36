package e2e

import (
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/zraft/zraft/e2e/internal/rig"
	"github.com/zraft/zraft/internal/resp/resptest"
)

// A chaosHeavy sends what is too large for the history to check: values that go in
// pieces, pipelines that take turns, and copies that meet the memory limit.
type chaosHeavy struct {
	*chaos
	rand *rand.Rand

	least, most int // that the counter of its pipelines may stand at
}

func (h *chaosHeavy) run() {
	for ; !h.stopped.Load(); time.Sleep(100 * time.Millisecond) {
		conn, err := rig.Dial(h.Nodes[h.rand.IntN(len(h.Nodes))].RESP, "", rig.Timeout)
		if err == nil {
			[]func(*rig.Conn){h.large, h.turns, h.fillMemory}[h.rand.IntN(3)](conn)
			_ = conn.Close()
		}
	}
}

// send returns a reply for each command, which is empty if it did not come.
func send(conn *rig.Conn, commands ...[]string) []resptest.Value {
	var raw strings.Builder
	for _, words := range commands {
		raw.WriteString(resptest.Encode(words...))
	}
	replies, err := make([]resptest.Value, len(commands)), conn.TrySend(raw.String())
	for i := 0; i < len(replies) && err == nil; i++ {
		replies[i], err = conn.TryReceive()
	}
	return replies
}

// large insists that a value is never a mix of two.
func (h *chaosHeavy) large(conn *rig.Conn) {
	const size = 400 << 10
	got := send(conn, []string{"SET", h.tag + "large", strings.Repeat(strconv.Itoa(h.rand.IntN(10)), size)}, []string{"GET", h.tag + "large"})[1]
	if got.Kind == '$' && got.Text != strings.Repeat(got.Text[:1], size) {
		h.t.Errorf("a large value of %d bytes is not one that was written", len(got.Text))
	}
}

// turns insists that a pipeline which is cut runs each command once, and in order.
func (h *chaosHeavy) turns(conn *rig.Conn) {
	add := []string{"ZADD", h.tag + "z"}
	for i := range 1000 {
		add = append(add, "1", strconv.Itoa(i))
	}
	commands, union := [][]string{add}, slices.Concat([]string{"ZUNIONSTORE", h.tag + "union", "260"}, slices.Repeat(add[1:2], 260))
	for range 3 {
		commands = append(commands, union, []string{"INCR", h.tag + "turns"})
	}
	replies := send(conn, commands...)
	for i := 2; i < len(replies); i += 2 {
		n, _ := strconv.Atoi(replies[i].Text)
		switch reply := replies[i]; {
		case reply.Kind == ':' && (n <= h.least || n > h.most+1):
			h.t.Errorf("the counter went from between %d and %d to %d", h.least, h.most, n)
		case reply.Kind == ':':
			h.least, h.most = n, h.most+1
		case reply.Kind != '-' || strings.HasPrefix(reply.Text, "UNCERTAIN"):
			h.most++
		}
	}
}

func (h *chaosHeavy) ballast() (keys []string) {
	for i := range 14 {
		keys = append(keys, h.tag+strconv.Itoa(i))
	}
	return keys
}

func (h *chaosHeavy) fillMemory(conn *rig.Conn) {
	var commands [][]string
	for _, key := range h.ballast() {
		commands = append(commands, []string{"COPY", h.tag + "large", key}, []string{"PEXPIRE", key, "30"})
	}
	send(conn, commands...)
}

func (h *chaosHeavy) finish() {
	conn := h.Nodes[0].Connect()
	rig.Until(h.t, "a last read of the counter", func() bool {
		if conn.Do(append([]string{"DEL"}, h.ballast()...)...).Kind == '-' {
			return false
		}
		reply := conn.Do("GET", h.tag+"turns")
		if n, _ := strconv.Atoi(reply.Text); reply.Kind != '-' && (n < h.least || n > h.most) {
			h.t.Errorf("the counter is %d, and should be between %d and %d", n, h.least, h.most)
		}
		return reply.Kind != '-'
	})
}
