package backupstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"path"
	"strings"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"
)

// Addressing is where a request to S3 names its bucket.
type Addressing string

// The ways of addressing. Any other chooses by the endpoint.
const (
	PathStyle   Addressing = "path"
	VirtualHost Addressing = "virtual" // in the name of the host
)

var lookups = map[Addressing]minio.BucketLookupType{PathStyle: minio.BucketLookupPath, VirtualHost: minio.BucketLookupDNS}

type bucket struct {
	client       *minio.Core
	name, prefix string
}

// findBucket returns the store that s3://BUCKET/PREFIX names. If the URL ends in ".backup", it
// names a file in that store, which is returned too.
func findBucket(address string, addressing Addressing, transport http.RoundTripper) (s Store, file string, err error) {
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
	client, err := minio.NewCore(endpoint.Host, &minio.Options{
		Creds: keys, Secure: endpoint.Scheme == "https", Region: cmp.Or(os.Getenv("AWS_REGION"), os.Getenv("AWS_DEFAULT_REGION")),
		Transport: transport, BucketLookup: lookups[addressing],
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

func (b *bucket) Files(ctx context.Context) (files []File, err error) {
	for object := range b.client.ListObjectsIter(ctx, b.name, minio.ListObjectsOptions{Prefix: b.prefix + "zraft-"}) {
		if object.Err != nil {
			return nil, b.failed("", object.Err)
		}
		files = append(files, File{strings.TrimPrefix(object.Key, b.prefix), object.LastModified})
	}
	return files, ctx.Err()
}

func (b *bucket) Remove(ctx context.Context, name string) error {
	return b.failed(name, b.client.RemoveObject(ctx, b.name, b.prefix+name, minio.RemoveObjectOptions{}))
}
