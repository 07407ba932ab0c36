package server

import (
	"bytes"
	"errors"
	"net"
	"slices"
	"testing"

	"github.com/zraft/zraft/internal/glob"
)

func TestThePatternsOfConfigGetShareOneBudget(t *testing.T) {
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	s := new(Server)
	s.cfg.RESP = listener
	costly := slices.Concat([]byte("*["), bytes.Repeat([]byte("#"), 1000), []byte("]"))
	for _, c := range []struct {
		pattern []byte
		times   int
		want    error
	}{{costly, 1, nil}, {costly, 20, glob.ErrTooCostly}, {[]byte("*max*"), 1000, nil}} {
		args := append([][]byte{[]byte("get")}, slices.Repeat([][]byte{c.pattern}, c.times)...)
		if err := configGet(&session{server: s}, args); !errors.Is(err, c.want) {
			t.Errorf("%d of %.10s give %v, want %v", c.times, c.pattern, err, c.want)
		}
	}
}
