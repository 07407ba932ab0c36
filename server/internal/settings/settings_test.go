package settings

import (
	"bytes"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/zraft/zraft/internal/glob"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/server/internal/servertest"
	"github.com/zraft/zraft/server/internal/slowlog"
)

func TestConfig(t *testing.T) {
	slow := slowlog.New(time.Second)
	s := New(map[string]string{"appendonly": "yes"}, slow)
	servertest.Handlers{"get": s.Get, "set": s.Set}.Converse(t, `
# A threshold has two names, unless it is of sets.
> set zset-max-ziplist-value 1kb list-max-ziplist-size -5
OK
> get ZSET-*-value list-max-listpack-size set-max-ziplist-*
["list-max-listpack-size" "-5" "zset-max-listpack-value" "1024" "zset-max-ziplist-value" "1024"]
> set zset-max-ziplist-value 1 zset-max-listpack-value 2
…duplicate parameter

> set appendonly YES slowlog-max-len 7
OK

# A command that fails changes nothing.
> set slowlog-max-len 8 appendonly no
…(possibly related to argument 'appendonly') - can't set immutable config
> set slowlog-max-len 8 nonsense 1
…Unknown option or number of arguments for CONFIG SET - 'nonsense'
> set slowlog-max-len 10001
…argument must be between 0 and 10000 inclusive
> set stream-node-max-bytes 9999999999999gb
…argument must be a memory value
`)
	if got := slow.MaxEntries.Load(); got != 7 {
		t.Errorf("the slow log holds %d entries, want 7", got)
	}
}

func TestThePatternsOfConfigGetShareOneBudget(t *testing.T) {
	s := New(map[string]string{}, slowlog.New(0))
	costly := slices.Concat([]byte("*["), bytes.Repeat([]byte("#"), 1000), []byte("]"))
	for _, c := range []struct {
		pattern []byte
		times   int
		want    error
	}{{costly, 1, nil}, {costly, 20, glob.ErrTooCostly}, {[]byte("*max*"), 1000, nil}} {
		args := append([][]byte{[]byte("get")}, slices.Repeat([][]byte{c.pattern}, c.times)...)
		if err := s.Get(new(resp.Writer), args); !errors.Is(err, c.want) {
			t.Errorf("%d of %.10s give %v, want %v", c.times, c.pattern, err, c.want)
		}
	}
}
