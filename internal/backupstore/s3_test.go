package backupstore

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/pem"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/johannesboyne/gofakes3"
	"github.com/johannesboyne/gofakes3/backend/s3mem"
	"github.com/minio/minio-go/v7"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A store is an S3 with the bucket "games", on loopback and behind TLS.
type fakeS3 struct {
	*httptest.Server
	t     *testing.T
	s3    http.Handler
	clock gofakes3.TimeSourceAdvancer
	// meddle, if set, may take a request over.
	meddle atomic.Pointer[func(http.ResponseWriter, *http.Request) (handled bool)]
}

func newFakeS3(t *testing.T, options ...gofakes3.Option) *fakeS3 {
	s, backend := &fakeS3{t: t, clock: gofakes3.FixedTimeSource(time.Now().Add(-2 * partialIdle))}, s3mem.New()
	must(t, backend.CreateBucket("games"))
	s.s3 = gofakes3.New(backend, append(options, gofakes3.WithTimeSource(s.clock), gofakes3.WithTimeSkewLimit(0))...).Server()
	s.Server = httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if f := s.meddle.Load(); f == nil || !(*f)(w, r) {
			s.s3.ServeHTTP(w, r)
		}
	}))
	t.Cleanup(s.Close)
	bundle := filepath.Join(t.TempDir(), "ca.pem")
	must(t, os.WriteFile(bundle, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: s.Certificate().Raw}), 0o600))
	for name, value := range map[string]string{
		"ENDPOINT_URL_S3": s.URL, "ACCESS_KEY_ID": "key", "SECRET_ACCESS_KEY": "secret", "REGION": "us-east-1", "CA_BUNDLE": bundle,
	} {
		t.Setenv("AWS_"+name, value)
	}
	return s
}

// open returns a store whose transport reaches this server, whatever host it is asked for, and nothing else.
func (s *fakeS3) open(addressing Addressing) Store {
	transport := &http.Transport{
		TLSClientConfig: &tls.Config{RootCAs: s.Client().Transport.(*http.Transport).TLSClientConfig.RootCAs, ServerName: "127.0.0.1"},
		DialContext: func(context.Context, string, string) (net.Conn, error) {
			return net.Dial("tcp", s.Listener.Addr().String())
		},
	}
	breakStalls(transport, time.Second)
	store, _, err := findBucket("s3://games/daily", addressing, transport)
	must(s.t, err)
	return store
}

func noise(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(size)}).Read(data)
	return data
}

func put(s Store, name string, data []byte) error {
	return s.Put(context.Background(), name, func(w io.Writer) error {
		_, err := w.Write(data)
		return err
	})
}

func get(s Store, name string) ([]byte, error) {
	file, err := s.Open(context.Background(), name)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return io.ReadAll(file)
}

func roundTrip(t *testing.T, s Store, data []byte) {
	t.Helper()
	must(t, put(s, "file", data))
	if got, err := get(s, "file"); err != nil || !bytes.Equal(got, data) {
		t.Errorf("%d bytes come back as %d (%v)", len(data), len(got), err)
	}
}

func TestTheCABundleIsTrusted(t *testing.T) {
	newFakeS3(t)
	store, _, err := Find("s3://games", PathStyle)
	must(t, err)
	roundTrip(t, store, noise(10))
	t.Setenv("AWS_CA_BUNDLE", os.DevNull)
	if _, _, err := Find("s3://games", PathStyle); err == nil || !strings.Contains(err.Error(), "holds no certificate") {
		t.Errorf("an empty bundle gives %v", err)
	}
}

func TestEndpointsThatNameTheBucketInTheHost(t *testing.T) {
	s := newFakeS3(t, gofakes3.WithHostBucket(true))
	t.Setenv("AWS_ENDPOINT_URL_S3", "https://s3.example")
	roundTrip(t, s.open(VirtualHost), noise(10))
	t.Setenv("AWS_ENDPOINT_URL_S3", "https://storage.googleapis.com")
	roundTrip(t, s.open("auto"), noise(10))
}

func TestAnUploadWhoseLastReplyIsLost(t *testing.T) {
	s := newFakeS3(t)
	store, arrives := s.open(PathStyle), atomic.Bool{}
	s.meddle.Store(new(func(w http.ResponseWriter, r *http.Request) bool {
		switch {
		case r.Method != http.MethodPost || !r.URL.Query().Has("uploadId"):
			return false
		case arrives.Swap(false):
			s.s3.ServeHTTP(httptest.NewRecorder(), r)
			panic(http.ErrAbortHandler)
		}
		w.WriteHeader(http.StatusNotFound)
		return true
	}))
	arrives.Store(true)
	roundTrip(t, store, noise(10))
	if put(store, "file", noise(10)) == nil {
		t.Error("an earlier object of that name and size passes for the upload")
	}
}

// cutOff passes on so many bytes of a reply, and then has end called.
type cutOff struct {
	http.ResponseWriter
	left int
	end  func()
}

func (c *cutOff) Write(p []byte) (int, error) {
	n, err := c.ResponseWriter.Write(p[:min(len(p), c.left)])
	if c.left -= n; n < len(p) {
		c.ResponseWriter.(http.Flusher).Flush()
		c.end()
		panic(http.ErrAbortHandler)
	}
	return n, err
}

func TestADownloadIsResumed(t *testing.T) {
	s := newFakeS3(t)
	store, data := s.open(PathStyle), noise(100_000)
	must(t, put(store, "file", data))
	// cut has each reply, by its number, end after so many bytes.
	cut := func(after func(reply int64, r *http.Request) int, end func(*http.Request)) {
		var replies atomic.Int64
		s.meddle.Store(new(func(w http.ResponseWriter, r *http.Request) bool {
			if r.Method == http.MethodGet && strings.HasSuffix(r.URL.Path, "/file") {
				w = &cutOff{w, after(replies.Add(1), r), func() { end(r) }}
			}
			s.s3.ServeHTTP(w, r)
			return true
		}))
	}
	expect := func(what, failure string) {
		t.Helper()
		got, err := get(store, "file")
		if failure == "" && (err != nil || !bytes.Equal(got, data)) ||
			failure != "" && (err == nil || !strings.Contains(err.Error(), failure) || errors.Is(err, io.ErrUnexpectedEOF)) {
			t.Errorf("%s: got %d bytes and %v", what, len(got), err)
		}
	}
	drop, once := func(*http.Request) {}, func(reply int64, _ *http.Request) int { return int(reply*reply) * 30_000 }

	cut(func(int64, *http.Request) int { return 9000 }, drop)
	expect("every connection breaks", "")
	cut(once, func(r *http.Request) { <-r.Context().Done() })
	expect("one falls silent", "")
	cut(func(reply int64, r *http.Request) int {
		r.Header.Del("Range")
		return once(reply, r)
	}, drop)
	expect("the server knows no ranges", "")
	cut(func(reply int64, _ *http.Request) int { return 9000 * int(1/reply) }, drop)
	expect("it gets no further", "the download broke off after 9000 bytes")
	cut(once, func(*http.Request) { _ = put(store, "file", noise(100_001)) })
	expect("the object changes", "it was replaced")
}

func TestPartsOfKilledUploadsAreDropped(t *testing.T) {
	s := newFakeS3(t)
	b := s.open(PathStyle).(*bucket)
	begin := func(name string) {
		_, err := b.client.NewMultipartUpload(t.Context(), b.name, b.prefix+name, minio.PutObjectOptions{})
		must(t, err)
	}
	begin(nameAt(time.Unix(1, 0)))
	begin("of-another-program")
	s.clock.Advance(2 * partialIdle)
	begin(nameAt(time.Unix(2, 0)))

	ctx, cancel := context.WithCancel(t.Context())
	if b.Put(ctx, NewName(), func(io.Writer) error { cancel(); return nil }) == nil {
		t.Error("an upload outlasts Ctrl-C")
	}
	left, err := b.client.ListMultipartUploads(t.Context(), b.name, "", "", "", "", 10)
	must(t, err)
	if len(left.Uploads) != 2 || left.Uploads[0].Key != "daily/of-another-program" || left.Uploads[1].Key != "daily/"+nameAt(time.Unix(2, 0)) {
		t.Errorf("the uploads that remain are %+v", left.Uploads)
	}
}
