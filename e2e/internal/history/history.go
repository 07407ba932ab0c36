package history

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/zraft/zraft/internal/resp/resptest"
)

const checkTimeout = time.Minute // for one key

// ErrNotLinearizable is the verdict on a history that breaks the guarantees.
var ErrNotLinearizable = errors.New("the history is not linearizable")

// A History is safe for concurrent use.
type History struct {
	began time.Time

	mu     sync.Mutex
	byKey  map[string][]porcupine.Operation
	totals Totals
}

// Totals counts operations by what came of them.
type Totals struct{ Answered, Refused, Open int }

// New starts a history.
func New() *History { return &History{began: time.Now(), byKey: map[string][]porcupine.Operation{}} }

// Record notes an operation that was sent at the given time and has just ended,
// with a reply or with a broken connection.
func (h *History) Record(client int, op Op, sent time.Time, reply resptest.Value, broken error) {
	o := porcupine.Operation{ClientId: client, Input: op, Call: int64(sent.Sub(h.began)), Output: reply.String(), Return: int64(time.Since(h.began))}
	unknown := broken != nil || strings.HasPrefix(reply.Text, "UNCERTAIN ")
	h.mu.Lock()
	defer h.mu.Unlock()
	switch {
	case strings.HasPrefix(reply.Text, "CLUSTERDOWN "), strings.HasPrefix(reply.Text, "OOM "), strings.HasPrefix(reply.Text, "EXECABORT "),
		strings.HasPrefix(reply.Text, "TRYAGAIN "), unknown && (op.Kind == Score || op.Kind == Range):
		h.totals.Refused++
		return
	case unknown:
		h.totals.Open++
		o.Output = open
	default:
		h.totals.Answered++
	}
	h.byKey[op.Key] = append(h.byKey[op.Key], o)
}

// Totals counts the operations so far.
func (h *History) Totals() Totals {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.totals
}

// Keys returns the keys that have been used.
func (h *History) Keys() []string {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Sorted(maps.Keys(h.byKey))
}

// Check judges a finished history. The operations on the first key that fails
// are written to path.txt, and their picture to path.html.
func (h *History) Check(path string) error {
	end := int64(time.Since(h.began))
	for _, key := range h.Keys() {
		ops := h.byKey[key]
		for i := range ops {
			if ops[i].Output == open {
				ops[i].Return = end
			}
		}
		verdict, info := porcupine.CheckOperationsVerbose(model, ops, checkTimeout)
		if verdict == porcupine.Ok {
			continue
		}
		err := fmt.Errorf("%w: see %s.html", ErrNotLinearizable, path)
		if verdict == porcupine.Unknown {
			err = fmt.Errorf("the history of %s took too long to check: see %s.html", key, path)
		}
		var text []byte
		for _, o := range ops {
			text = fmt.Appendf(text, "%d\t%d\tclient %d\t%s\n", o.Call, o.Return, o.ClientId, model.DescribeOperation(o.Input, o.Output))
		}
		return errors.Join(err, os.WriteFile(path+".txt", text, 0o644), porcupine.VisualizePath(model, info, path+".html"))
	}
	return nil
}
