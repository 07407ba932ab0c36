package replica

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"sync/atomic"
	"time"

	"github.com/zraft/zraft/snapshot"
)

// Digest returns the applied index, and a hash of all that is replicated as of that index.
func (r *Replica) Digest() (index uint64, digest string, err error) {
	r.mu.Lock()
	img := r.freeze(r.Applied())
	r.mu.Unlock()
	digest, err = img.digest()
	return img.index, digest, err
}

// DigestAt returns the hash as of an entry.Checkpoint that has lately been applied.
func (r *Replica) DigestAt(index uint64) (string, error) {
	for i := range r.checkpoints.images {
		if img := r.checkpoints.images[i].Load(); img != nil && img.index == index {
			return img.digest()
		}
	}
	return "", errors.New("it has passed that index in a snapshot; try again")
}

// digest hashes the values of the image. Their compressed form could differ between CPUs and releases.
func (img *image) digest() (string, error) {
	hash := sha256.New()
	err := img.encode(snapshot.NewPlainVersionWriter(cancellable{img.ctx, hash}, uint16(img.view.Level())))
	return hex.EncodeToString(hash.Sum(nil)), err
}

const (
	checkpointLife = time.Minute // a frozen state keeps old blocks in memory
	maxCheckpoints = 4
)

// checkpoints are the images that the latest entries of the kind entry.Checkpoint have left. They
// let replicas be compared at one index while writes go on.
type checkpoints struct {
	images [maxCheckpoints]atomic.Pointer[image]
	added  int
}

func (c *checkpoints) add(img *image) {
	slot, index := &c.images[c.added%maxCheckpoints], img.index
	c.added++
	slot.Store(img)
	time.AfterFunc(checkpointLife, func() { // which must not keep img alive
		if held := slot.Load(); held != nil && held.index == index {
			slot.CompareAndSwap(held, nil)
		}
	})
}
