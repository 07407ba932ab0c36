package handler

import (
	"iter"

	"github.com/zraft/zraft/fsm/internal/deque"
	"github.com/zraft/zraft/internal/resp"
)

// Items returns the cost of so many of a deque's items in a reply. See Streaming.
func Items(d *deque.Deque, n int) Cost {
	return Cost{Steps: n/StreamedPerStep + min(n, d.Bytes()/streamedBytesPerStep)}
}

// EmitItems replies with an array of the items in [start, stop). A long one is
// rendered later from a frozen view, so that it holds up no write.
func (c *Call) EmitItems(d *deque.Deque, start, stop int, reverse bool, write func(*resp.Writer, []byte)) {
	n := max(stop-start, 0)
	if c.Out.Array(n); n == 0 || c.Out.Stopped() {
		return
	}
	if !c.Out.Costly(n * (d.Bytes()/d.Len() + 16)) {
		writeItems(&c.Out, d.Range(start, stop, reverse), write)
		return
	}
	items, size := d.Freeze(start, stop, reverse)
	c.Out.Later(size, func(w *resp.Writer) { writeItems(w, items, write) })
}

func writeItems(w *resp.Writer, items iter.Seq2[int, []byte], write func(*resp.Writer, []byte)) {
	for _, item := range items {
		if write(w, item); w.Stopped() {
			return
		}
	}
}
