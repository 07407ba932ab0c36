package shelf

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/url"
	"os"
	"path"
	"strings"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"
)

// partBytes is how much of an upload is in memory. S3 takes 10,000 parts, and so 156 GiB.
const partBytes = 16 << 20

type bucket struct {
	client       *minio.Client
	name, prefix string
}

// S3 returns the shelf that s3://BUCKET/PREFIX names. If the URL ends in ".backup", it
// names a file on that shelf, which is returned too.
func S3(address string) (s Shelf, file string, err error) {
	name, prefix, _ := strings.Cut(strings.TrimPrefix(address, "s3://"), "/")
	if strings.HasSuffix(prefix, ".backup") {
		prefix, file = path.Split(prefix)
	} else if prefix != "" && !strings.HasSuffix(prefix, "/") {
		prefix += "/"
	}
	endpoint, err := url.Parse(cmp.Or(os.Getenv("AWS_ENDPOINT_URL_S3"), os.Getenv("AWS_ENDPOINT_URL"), "https://s3.amazonaws.com"))
	if err != nil || endpoint.Scheme != "https" && endpoint.Scheme != "http" || strings.Trim(endpoint.Path, "/") != "" {
		return nil, "", errors.New("AWS_ENDPOINT_URL must be like https://HOST[:PORT]")
	}
	keys, err := findKeys()
	if err != nil {
		return nil, "", err
	}
	client, err := minio.New(endpoint.Host, &minio.Options{
		Creds: keys, Secure: endpoint.Scheme == "https", Region: cmp.Or(os.Getenv("AWS_REGION"), os.Getenv("AWS_DEFAULT_REGION")),
	})
	return &bucket{client, name, prefix}, file, err
}

// findKeys asks no service for keys unless the environment names one.
func findKeys() (*credentials.Credentials, error) {
	if os.Getenv("AWS_ACCESS_KEY_ID") != "" {
		return credentials.NewEnvAWS(), nil
	} else if os.Getenv("AWS_WEB_IDENTITY_TOKEN_FILE") != "" || os.Getenv("AWS_CONTAINER_CREDENTIALS_FULL_URI") != "" {
		return credentials.NewIAM(""), nil
	}
	keys := credentials.NewFileAWSCredentials("", "")
	if found, err := keys.GetWithContext(nil); err != nil || found.AccessKeyID == "" {
		return nil, errors.New("S3 needs AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or ~/.aws/credentials")
	}
	return keys, nil
}

func (b *bucket) Path(name string) string { return "s3://" + b.name + "/" + b.prefix + name }

func (b *bucket) failed(name string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", b.Path(name), err)
}

// errCutOff stands in for the writer's own error, which the client could take for the end of the file.
var errCutOff = errors.New("the upload was cut off")

func (b *bucket) Put(ctx context.Context, name string, write func(io.Writer) error) error {
	r, w := io.Pipe()
	uploaded := make(chan error, 1)
	go func() {
		// An object appears only when its last part has. The parts of a failed one are dropped.
		_, err := b.client.PutObject(ctx, b.name, b.prefix+name, r, -1, minio.PutObjectOptions{PartSize: partBytes, SendContentMd5: true, DisableContentSha256: true})
		r.CloseWithError(b.failed(name, err))
		uploaded <- b.failed(name, err)
	}()
	err := write(w)
	if err != nil {
		w.CloseWithError(errCutOff)
	}
	_ = w.Close()
	return cmp.Or(err, <-uploaded)
}

func (b *bucket) Open(ctx context.Context, name string) (io.ReadCloser, error) {
	body, _, _, err := minio.Core{Client: b.client}.GetObject(ctx, b.name, b.prefix+name, minio.GetObjectOptions{})
	return body, b.failed(name, err)
}

func (b *bucket) Names(ctx context.Context) (names []string, err error) {
	for object := range b.client.ListObjectsIter(ctx, b.name, minio.ListObjectsOptions{Prefix: b.prefix + "zraft-"}) {
		if object.Err != nil {
			return nil, b.failed("", object.Err)
		}
		names = append(names, strings.TrimPrefix(object.Key, b.prefix))
	}
	return names, ctx.Err()
}

func (b *bucket) Remove(ctx context.Context, name string) error {
	return b.failed(name, b.client.RemoveObject(ctx, b.name, b.prefix+name, minio.RemoveObjectOptions{}))
}
