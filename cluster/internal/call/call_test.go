package call

import (
	"context"
	"errors"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/view"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/resp"
)

func TestALargeReplyIsWithheldOrReplacedButNeverCut(t *testing.T) {
	small, large := resp.Raw([]byte(":1\r\n")), resp.Raw(make([]byte, peer.MaxFrameBytes/2))
	if replies, err := DecodeReplies(EncodeReplies([]resp.Reply{small, large}), nil); replies != nil || err != nil {
		t.Errorf("a caller with a replica gets %d replies, and %v", len(replies), err)
	}
	replies, err := DecodeReplies(EncodeAllReplies([]resp.Reply{small, large, small}, "ERR the reply"), nil)
	if err != nil || len(replies) != 3 || replies[0].Int() != 1 || replies[2].Int() != 1 {
		t.Fatalf("another shard gets %d replies, and %v", len(replies), err)
	} else if text, _ := replies[1].Bytes(1000); !strings.HasPrefix(string(text), "-ERR the reply is too large") {
		t.Errorf("the large one is %q", text)
	}
	for marker, want := range map[byte]error{ClockBehind: fsm.ErrClockBehind, LeaderBusy: ErrLeaderBusy} {
		if _, err := DecodeReplies([]byte{marker}, nil); !errors.Is(err, want) {
			t.Errorf("%d stands for %v", marker, err)
		}
	}
}

func TestARequestIsRepeatedOnlyWhileItIsRefused(t *testing.T) {
	errFinal := errors.New("it may have had an effect")
	for _, tt := range []struct {
		answers []error
		want    error
	}{
		{[]error{ErrNotLeader, ErrNotLeader, nil}, nil},
		{[]error{ErrNotLeader, errFinal, nil}, errFinal},
		{[]error{ErrNotLeader}, ErrUnavailable},
	} {
		synctest.Test(t, func(t *testing.T) {
			l, asked := Leader{Views: view.New(t.Context(), "self"), Timeout: 5 * time.Second}, 0
			time.AfterFunc(time.Second, func() { l.Views.Set(peer.Target{ID: "self"}, 1) })
			_, err := AskLeader(t.Context(), l, peer.Remove, new(string), func(context.Context, *string) (string, error) {
				asked++
				return "", tt.answers[min(asked, len(tt.answers))-1]
			})
			if !errors.Is(err, tt.want) {
				t.Errorf("%v comes to %v", tt.answers, err)
			}
		})
	}
}
