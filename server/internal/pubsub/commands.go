package pubsub

import (
	"fmt"
	"maps"
	"slices"

	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/glob"
	"github.com/zraft/zraft/internal/resp"
)

// Receivers counts this node's subscriptions that a message is for.
func (h *Hub) Receivers(m fsm.Message) (total int) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.match(&m, func(kind Kind, name string, err error) {
		if err == nil {
			total += h.counts[kind][name]
		}
	})
	return total
}

// Len returns how many names of one kind have subscribers.
func (h *Hub) Len(kind Kind) int {
	h.mu.Lock()
	defer h.mu.Unlock()
	return len(h.counts[kind])
}

// kindFor returns the kind of channel that a subcommand of PUBSUB is about.
func kindFor(subcommand []byte) Kind {
	if command.Is(subcommand, "shardchannels") || command.Is(subcommand, "shardnumsub") {
		return Shard
	}
	return Channel
}

// Channels answers PUBSUB CHANNELS and PUBSUB SHARDCHANNELS.
func (h *Hub) Channels(w *resp.Writer, args [][]byte) error {
	var pattern *glob.Pattern
	if len(args) > 2 {
		return fmt.Errorf("ERR unknown subcommand or wrong number of arguments for '%s'. Try PUBSUB HELP.", args[0])
	} else if len(args) == 2 {
		pattern = glob.New(args[1])
	}
	h.mu.Lock()
	names := slices.Sorted(maps.Keys(h.counts[kindFor(args[0])]))
	h.mu.Unlock()
	names = slices.DeleteFunc(names, func(name string) bool { return !pattern.Match([]byte(name)) })
	if err := pattern.Err(); err != nil {
		return err
	}
	w.Array(len(names))
	w.Strings(names...)
	return nil
}

// NumSub answers PUBSUB NUMSUB and PUBSUB SHARDNUMSUB.
func (h *Hub) NumSub(w *resp.Writer, args [][]byte) error {
	kind := kindFor(args[0])
	w.Array(2 * len(args[1:]))
	for _, name := range args[1:] {
		h.mu.Lock() // for one name at a time, so that a long command holds up no message
		count := h.counts[kind][string(name)]
		h.mu.Unlock()
		w.Bulk(name)
		w.Int(count)
	}
	return nil
}

// NumPat answers PUBSUB NUMPAT.
func (h *Hub) NumPat(w *resp.Writer, _ [][]byte) error {
	w.Int(h.Len(Pattern))
	return nil
}
