package slowlog

import (
	"strings"
	"testing"
	"time"

	"github.com/zraft/zraft/server/internal/servertest"
)

func TestTheLogKeepsTheLatestSlowCommands(t *testing.T) {
	l := New(time.Millisecond)
	l.MaxEntries.Store(2)
	for _, line := range []string{"GET a", "GET b", "GET c"} {
		l.Record(servertest.Args(line), time.Millisecond, "addr", "name")
	}
	l.Record(servertest.Args("GET fast"), time.Millisecond-1, "addr", "name")
	l.ThresholdMicros.Store(-1)
	l.Record(servertest.Args("GET off"), time.Hour, "addr", "name")
	servertest.Handlers{"get": l.Get, "len": l.Len, "reset": l.Reset}.Converse(t, `
> len
2
> get
[[2 … 1000 ["GET" "c"] "addr" "name"] [1 … 1000 ["GET" "b"] "addr" "name"]]
> get 0
[]
> get -2
ERR count should be greater than or equal to -1
> reset
OK
> get -1
[]
`)
}

func TestALongCommandIsShortened(t *testing.T) {
	short := shorten(servertest.Args(strings.Repeat("v", 130) + strings.Repeat(" x", 39)))
	if len(short) != 32 || short[0] != strings.Repeat("v", 128)+"... (2 more bytes)" || short[31] != "... (9 more arguments)" {
		t.Errorf("got %q", short)
	}
}
