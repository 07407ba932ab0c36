// Package servertest helps to test the parts of package server without a connection.
package servertest

import (
	"bufio"
	"bytes"
	"strings"
	"testing"

	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/internal/resp/resptest"
)

// Args splits a command into its arguments, which may be quoted as in Go.
func Args(line string) [][]byte { return toBytes(resptest.Split(line)) }

func toBytes(words []string) (args [][]byte) {
	for _, word := range words {
		args = append(args, []byte(word))
	}
	return args
}

// Show returns replies in the notation of resptest, with spaces between them.
func Show(replies ...resp.Reply) string {
	var shown []string
	for _, reply := range replies {
		for _, value := range parse(reply) {
			shown = append(shown, value.String())
		}
	}
	return strings.Join(shown, " ")
}

func parse(reply resp.Reply) (values []resptest.Value) {
	data, _ := reply.Bytes(resp.MaxReplyBytes)
	for r := bufio.NewReader(bytes.NewReader(data)); ; {
		value, err := resptest.Read(r)
		if err != nil {
			return values
		}
		values = append(values, value)
	}
}

// Handlers are functions that answer commands, by the first argument that they get.
type Handlers map[string]func(w *resp.Writer, args [][]byte) error

// Converse runs a script, as resptest.Converse does. Its lines begin with the name of a handler.
func (h Handlers) Converse(t *testing.T, script string) {
	t.Helper()
	resptest.Converse(t, script, func(words ...string) resptest.Value {
		var w resp.Writer
		if err := h[words[0]](&w, toBytes(words)); err != nil {
			w.Error(err.Error())
		}
		return parse(w.Cut())[0]
	})
}
