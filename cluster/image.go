package cluster

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"io"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/snapshot"
)

// An image is a replica frozen at one index. It is the raft.FSMSnapshot.
type image struct {
	ctx     context.Context // gives up on writing it
	index   uint64
	level   fsm.Level // which is also the version of its stream
	origins origins
	view    *fsm.View
}

func (img *image) Persist(sink raft.SnapshotSink) error {
	return img.encode(snapshot.NewVersionWriter(cancellable{img.ctx, sink}, uint16(img.level)))
}

func (img *image) Release() {}

func (img *image) encode(w *snapshot.Writer) error {
	if img.level > fsm.FirstLevel {
		w.Uvarint(uint64(img.level))
	}
	w.Uvarint(img.index)
	img.origins.encode(w)
	img.view.Encode(w)
	return w.Close()
}

func decodeImage(src io.Reader) (*image, error) {
	r := snapshot.NewReader(src)
	if r.Version() > 1 && r.Uvarint() != uint64(r.Version()) {
		r.Reject("its level is not its version")
	}
	img := &image{level: fsm.Level(r.Version()), index: r.Uvarint(), origins: decodeOrigins(r), view: fsm.Decode(r)}
	return img, r.Close()
}

// digest hashes the values of the image. Their compressed form could differ
// between CPUs and releases.
func (img *image) digest() (string, error) {
	hash := sha256.New()
	err := img.encode(snapshot.NewPlainWriter(cancellable{img.ctx, hash}))
	return hex.EncodeToString(hash.Sum(nil)), err
}

// Digest returns this node's applied index and a hash of everything that is
// replicated, as of that index. Replicas at one index have one digest.
func (n *Node) Digest() (index uint64, digest string, err error) {
	img := n.machine.freeze()
	digest, err = img.digest()
	return img.index, digest, err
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
