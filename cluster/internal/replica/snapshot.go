package replica

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/shardmap"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/snapshot"
)

// An image is a replica frozen at one index. It is the raft.FSMSnapshot.
type image struct {
	ctx     context.Context // gives up on writing it
	index   uint64
	origins origins
	history history
	pieces  pieces
	record  shardmap.Record
	view    *fsm.View // whose level is the version of the stream
}

// freeze returns the replica as that of an index. The caller holds r.mu.
func (r *Replica) freeze(index uint64) *image {
	return &image{r.ctx, index, r.origins.clone(), slices.Clone(r.history), r.pieces, *r.Record(), r.state.Freeze()}
}

var errSplitOpen = errors.New("a new shard has yet to elect a leader, and until then this one's log is the sure copy of its keys")

// Snapshot implements raft.FSM.
func (r *Replica) Snapshot() (raft.FSMSnapshot, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.Record().Split != nil {
		return nil, errSplitOpen
	}
	return r.freeze(r.Applied()), nil
}

// Validate loads a snapshot that is about to replace this node's own, and says why it must not.
// A snapshot that this node took itself needs no loading.
func (r *Replica) Validate(index uint64, stream io.Reader) error {
	r.validated.Store(nil)
	if index <= r.Applied() {
		return nil
	}
	img, err := decodeImage(stream)
	if err = cmp.Or(err, r.cfg.Faults.At("snapshot.decoded")); err != nil {
		return err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if last := r.history.last(); len(r.history) > 0 && img.index >= r.Applied() && img.history.lacks(last) {
		r.cfg.Contradicted(last.index)
	}
	r.validated.Store(img)
	return nil
}

// Restore implements raft.FSM. By now the snapshot has replaced the log, so the node cannot
// go on without it.
func (r *Replica) Restore(stream io.ReadCloser) (err error) {
	img := r.validated.Swap(nil)
	if img == nil {
		img, err = decodeImage(stream)
	}
	if err = cmp.Or(err, r.cfg.Faults.At("snapshot.loaded")); err != nil {
		r.cfg.Fatal(fmt.Errorf("cannot load the latest snapshot: %w", err))
		return err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if img.index < r.Applied() {
		return nil // a late snapshot must not take back what reads have seen
	}
	defer r.followClock(r.state.Clock())
	r.raiseLevel(img.view.Level())
	r.origins, r.history, r.pieces = img.origins, img.history, img.pieces
	r.lastHistory.Store(new(r.history.last().History))
	r.saved.Store(r.spent.Load())
	r.state.Restore(img.view)
	r.cfg.Events.Restart(img.index)
	r.cfg.Published(img.index, nil)
	r.setRecord(img.record)
	r.advance(img.index)
	if x := r.own.expected.Load(); x != nil && r.origins.latest[r.own.origin].sequence >= x.sequence {
		r.own.fulfil(x, nil)
	}
	return nil
}

func (img *image) Persist(sink raft.SnapshotSink) error {
	return img.encode(snapshot.NewVersionWriter(cancellable{img.ctx, sink}, uint16(img.view.Level())))
}

func (img *image) Release() {}

func (img *image) encode(w *snapshot.Writer) error {
	if w.Version() > 1 {
		img.history.encode(w)
		img.pieces.encode(w)
		w.Bytes(img.record.Encode())
	}
	w.Uvarint(img.index)
	img.origins.encode(w)
	img.view.Encode(w)
	return w.Close()
}

func decodeImage(stream io.Reader) (*image, error) {
	r := snapshot.NewReader(stream)
	img := new(image)
	if r.Version() > 1 {
		img.history, img.pieces = decodeHistory(r), decodePieces(r)
		if json.Unmarshal(r.Bytes(nil), &img.record) != nil {
			r.Reject("its record of shards is unreadable")
		}
	}
	img.index, img.origins, img.view = r.Uvarint(), decodeOrigins(r), fsm.Decode(r)
	return img, r.Close()
}

type cancellable struct {
	ctx context.Context
	io.Writer
}

func (c cancellable) Write(p []byte) (int, error) {
	if err := c.ctx.Err(); err != nil {
		return 0, err
	}
	return c.Writer.Write(p)
}
