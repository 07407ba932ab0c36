package backupstore

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/minio/minio-go/v7"
)

// maxTries is how often in a row a request is made that gets no further.
const maxTries = 5

// backOff waits the longer the more tries have failed, and reports whether ctx has yet to end.
func backOff(ctx context.Context, failures int) bool {
	select {
	case <-time.After(50 * time.Millisecond << failures):
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

// A download reads an object, and takes it up again where a connection breaks or falls silent.
type download struct {
	*bucket
	ctx  context.Context
	file string

	body     io.ReadCloser // nil between requests
	etag     string
	offset   int64
	failures int // since the last byte
}

func (b *bucket) Open(ctx context.Context, name string) (io.ReadCloser, error) {
	body, info, _, err := b.client.GetObject(ctx, b.name, b.prefix+name, minio.GetObjectOptions{})
	if err != nil {
		return nil, b.failed(name, err)
	}
	return &download{bucket: b, ctx: ctx, file: name, body: body, etag: info.ETag}, nil
}

var errReplaced = errors.New("it was replaced while it was being read")

func (d *download) Read(p []byte) (int, error) {
	for {
		n, err := d.readOn(p)
		if d.offset += int64(n); n > 0 {
			d.failures = 0
		}
		if err == nil || err == io.EOF { //nolint:errorlint // a request that fails can wrap it
			return n, err
		}
		if _ = d.Close(); n > 0 {
			return n, nil
		}
		if d.failures++; d.failures >= maxTries || errors.Is(err, errReplaced) || !backOff(d.ctx, d.failures) {
			// The cause is not wrapped, as it could pass for the end of a file that is cut short.
			return 0, d.failed(d.file, fmt.Errorf("the download broke off after %d bytes: %s", d.offset, err.Error()))
		}
	}
}

func (d *download) readOn(p []byte) (int, error) {
	if d.body == nil {
		if err := d.resume(); err != nil {
			return 0, fmt.Errorf("asking for the rest: %w", err)
		}
	}
	return d.body.Read(p)
}

func (d *download) resume() error {
	var options minio.GetObjectOptions
	if d.offset > 0 {
		options.Set("Range", fmt.Sprintf("bytes=%d-", d.offset))
	}
	body, info, header, err := d.client.GetObject(d.ctx, d.name, d.prefix+d.file, options)
	if err != nil {
		return err
	} else if d.body = body; info.ETag != d.etag {
		return errReplaced
	}
	if !strings.HasPrefix(header.Get("Content-Range"), fmt.Sprintf("bytes %d-", d.offset)) { // the store sends it all again
		_, err = io.CopyN(io.Discard, body, d.offset)
	}
	return err
}

func (d *download) Close() error {
	if body := d.body; body != nil {
		d.body = nil
		return body.Close()
	}
	return nil
}
