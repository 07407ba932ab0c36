package e2e

import (
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"

	"github.com/johannesboyne/gofakes3"
	"github.com/johannesboyne/gofakes3/backend/s3mem"
)

func TestBackupsInS3(t *testing.T) {
	store := s3mem.New()
	must(t, store.CreateBucket("games"))
	var atPart atomic.Pointer[func()]
	s3 := gofakes3.New(store).Server()
	endpoint := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if f := atPart.Load(); f != nil && r.URL.Query().Get("partNumber") == "1" {
			(*f)()
		}
		s3.ServeHTTP(w, r)
	}))
	defer endpoint.Close()
	for name, value := range map[string]string{"ENDPOINT_URL": endpoint.URL, "ENDPOINT_URL_S3": "", "ACCESS_KEY_ID": "key", "SECRET_ACCESS_KEY": "secret", "REGION": "us-east-1"} {
		t.Setenv("AWS_"+name, value)
	}
	objects := func() int {
		list, err := store.ListBucket("games", nil, gofakes3.ListBucketPage{})
		must(t, err)
		return len(list.Contents)
	}
	source, target := startCluster(t, 1).Nodes[0], startCluster(t, 1).Nodes[0]
	conn := source.Connect()
	refused(t, target, "there is no backup", "restore", "s3://games/daily")
	refused(t, source, "s3://nowhere/", "backup", "s3://nowhere")
	operate(t, source, "backup", "s3://games/daily/by-hand.backup")
	for i := range 3 {
		if conn.Do("INCR", "n"); i == 2 { // enough for two parts, as it does not compress
			for range 6 {
				conn.Do("RPUSH", "noise", noise(4<<20))
			}
		}
		operate(t, source, "backup", "--keep=2", "s3://games/daily")
	}
	equal(t, objects(), 3)

	atPart.Store(new(source.Kill))
	refused(t, source, "not completed", "backup", "--keep=1", "s3://games/daily")
	equal(t, objects(), 3)

	contains(t, operate(t, target, "restore", "s3://games/daily"), "s3://games/daily/zraft-")
	converse(t, target.Connect(), "> GET n\n\"3\"\n> LLEN noise\n6")
	operate(t, target, "restore", "--force", "s3://games/daily/by-hand.backup")
	converse(t, target.Connect(), "> DBSIZE\n0")
}

func noise(size int) string {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return string(data)
}
