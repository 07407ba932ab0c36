// Package call has what both ends of a call between nodes must agree on: the ways in which
// a request can fail, and the form in which numbers and replies travel.
//
// An error that wraps peer.ErrRefused means that the call had no effect, so it is safe to
// make again. After any other error, the call may have had one.
package call

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/zraft/zraft/cluster/internal/engine"
	"github.com/zraft/zraft/cluster/internal/peer"
	"github.com/zraft/zraft/cluster/internal/view"
	"github.com/zraft/zraft/cluster/internal/wait"
)

// The two ways in which a client's request can fail. Their text is the client's reply.
var (
	ErrUnavailable = errors.New("CLUSTERDOWN no leader with a majority answered in time; the command was not applied and is safe to retry")
	ErrUncertain   = errors.New("UNCERTAIN the cluster did not confirm the command in time; it may or may not have been applied")
)

// The usual reasons why one attempt is refused.
var (
	ErrNotLeader  = engine.ErrNotLeader
	ErrLeaderBusy = fmt.Errorf("%w: the leader is busy with an earlier entry", peer.ErrRefused)
)

// Numbers encodes each number in eight bytes.
func Numbers(numbers ...uint64) (body []byte) {
	for _, n := range numbers {
		body = binary.BigEndian.AppendUint64(body, n)
	}
	return body
}

// Leader is the way to whichever node leads this node's own group.
type Leader struct {
	Views   *view.Current
	Net     peer.Client
	Timeout time.Duration // for all attempts together
}

// AskLeader has the leader serve a request, and outlasts a change of leader. If this node
// leads, it calls serve. The request must be safe to repeat.
func AskLeader[Request, Response any](ctx context.Context, l Leader, method peer.Method, req *Request,
	serve func(context.Context, *Request) (Response, error),
) (resp Response, err error) {
	ctx, cancel := context.WithTimeout(ctx, l.Timeout)
	defer cancel()
	for {
		switch v := l.Views.Get(); {
		case !v.Known():
			err = ErrNotLeader
		case v.Leading:
			resp, err = serve(ctx, req)
		default:
			err = peer.CallJSON(ctx, l.Net, v.Leader, method, req, &resp)
		}
		if !errors.Is(err, peer.ErrRefused) {
			return resp, err
		}
		if !wait.Sleep(ctx, wait.Retry) {
			return resp, ErrUnavailable
		}
	}
}
