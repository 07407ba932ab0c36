package backupstore

import (
	"bytes"
	"context"
	"crypto/md5"
	"crypto/rand"
	"encoding/base64"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/minio/minio-go/v7"
)

// An object is sent in parts, and appears only when the store is told that it has them all. The
// client's PutObject would do that too, but not for Google's endpoint.

const (
	partBytes = 16 << 20 // how much of an upload is in memory
	maxParts  = 10_000   // that S3 takes, and so 156 GiB

	// markHeader holds a random text, by which an upload recognises the object that it made.
	markHeader = "X-Amz-Meta-Zraft-Upload"
	// tidyTimeout bounds the requests that only clear away parts, or check on an upload.
	tidyTimeout = 15 * time.Second
)

// An upload is an object that is being written.
type upload struct {
	*bucket
	ctx           context.Context
	key, id, mark string

	pending []byte // the next part
	parts   []minio.CompletePart
	err     error
}

func (b *bucket) Put(ctx context.Context, name string, write func(io.Writer) error) (err error) {
	b.abortAbandoned(ctx, name)
	u := &upload{bucket: b, ctx: ctx, key: b.prefix + name, mark: rand.Text(), pending: make([]byte, 0, partBytes)}
	if u.id, err = b.client.NewMultipartUpload(ctx, b.name, u.key, minio.PutObjectOptions{UserMetadata: map[string]string{markHeader: u.mark}}); err != nil {
		return b.failed(name, err)
	}
	if err = write(u); err == nil {
		u.complete()
	}
	if u.err != nil { // which write may have taken for something else
		err = b.failed(name, u.err)
	}
	if err != nil {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), tidyTimeout)
		defer cancel()
		_ = b.client.AbortMultipartUpload(ctx, b.name, u.key, u.id) // or else a later run does
	}
	return err
}

func (u *upload) Write(p []byte) (n int, err error) {
	for n < len(p) && u.err == nil {
		if len(u.pending) == partBytes {
			u.sendPart()
		}
		k := min(len(p)-n, partBytes-len(u.pending))
		u.pending, n = append(u.pending, p[n:n+k]...), n+k
	}
	return n, u.err
}

func (u *upload) sendPart() {
	if len(u.parts) == maxParts {
		u.err = fmt.Errorf("an object can have only %d parts", maxParts)
		return
	}
	number, sum := len(u.parts)+1, md5.Sum(u.pending)
	part, err := u.client.PutObjectPart(u.ctx, u.name, u.key, u.id, number, bytes.NewReader(u.pending), int64(len(u.pending)),
		minio.PutObjectPartOptions{Md5Base64: base64.StdEncoding.EncodeToString(sum[:]), DisableContentSha256: true})
	u.parts, u.pending, u.err = append(u.parts, minio.CompletePart{PartNumber: number, ETag: part.ETag}), u.pending[:0], err
}

// complete makes the object. If the reply to that is lost, the client asks again, and is told that
// there is no such upload. So only the object itself can show whether it has failed.
func (u *upload) complete() {
	if u.sendPart(); u.err != nil {
		return
	}
	if _, u.err = u.client.CompleteMultipartUpload(u.ctx, u.name, u.key, u.id, u.parts, minio.PutObjectOptions{}); u.err == nil {
		return
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(u.ctx), tidyTimeout)
	defer cancel()
	for try := 0; try < maxTries && (try == 0 || backOff(ctx, try)); try++ { // the store may still be at it
		info, err := u.client.StatObject(ctx, u.name, u.key, minio.StatObjectOptions{})
		if err == nil && info.Metadata.Get(markHeader) == u.mark {
			u.err = nil
			return
		} else if err != nil && minio.ToErrorResponse(err).Code != minio.NoSuchKey {
			u.err = fmt.Errorf("%w; the object may exist all the same, as the store does not say: %w", u.err, err)
			return
		}
	}
}

// abortAbandoned drops the parts of backups that nobody has added to for long, as far as it is allowed to.
func (b *bucket) abortAbandoned(ctx context.Context, current string) {
	ctx, cancel := context.WithTimeout(ctx, tidyTimeout)
	defer cancel()
	const atOnce = 1000
	recent := func(t time.Time) bool { return time.Since(t) < partialIdle }
	listed, _ := b.client.ListMultipartUploads(ctx, b.name, b.prefix, "", "", "", atOnce)
	for _, u := range listed.Uploads {
		if name := strings.TrimPrefix(u.Key, b.prefix); name != current && !datedName.MatchString(name) || recent(u.Initiated) {
			continue
		}
		sent, err := b.client.ListObjectParts(ctx, b.name, u.Key, u.UploadID, 0, atOnce)
		for err == nil && sent.IsTruncated { // the latest parts come last
			sent, err = b.client.ListObjectParts(ctx, b.name, u.Key, u.UploadID, sent.NextPartNumberMarker, atOnce)
		}
		if err == nil && !slices.ContainsFunc(sent.ObjectParts, func(p minio.ObjectPart) bool { return recent(p.LastModified) }) {
			_ = b.client.AbortMultipartUpload(ctx, b.name, u.Key, u.UploadID)
		}
	}
}
