package cluster

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"io"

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
	lineage lineage
	staged  staging
	record  shardmap.Record
	view    *fsm.View // whose level is the version of the stream
}

func (img *image) Persist(sink raft.SnapshotSink) error {
	return img.encode(snapshot.NewVersionWriter(cancellable{img.ctx, sink}, uint16(img.view.Level())))
}

func (img *image) Release() {}

func (img *image) encode(w *snapshot.Writer) error {
	if w.Version() > 1 {
		img.lineage.encode(w)
		img.staged.encode(w)
		w.Bytes(encodeRecord(img.record))
	}
	w.Uvarint(img.index)
	img.origins.encode(w)
	img.view.Encode(w)
	return w.Close()
}

func decodeImage(src io.Reader) (*image, error) {
	r := snapshot.NewReader(src)
	img := new(image)
	if r.Version() > 1 {
		img.lineage, img.staged = decodeLineage(r), decodeStaging(r)
		if json.Unmarshal(r.Bytes(nil), &img.record) != nil {
			r.Reject("its record of shards is unreadable")
		}
	}
	img.index, img.origins, img.view = r.Uvarint(), decodeOrigins(r), fsm.Decode(r)
	return img, r.Close()
}

// digest hashes the values of the image. Their compressed form could differ
// between CPUs and releases.
func (img *image) digest() (string, error) {
	hash := sha256.New()
	err := img.encode(snapshot.NewPlainVersionWriter(cancellable{img.ctx, hash}, uint16(img.view.Level())))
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
