package remote

import (
	"context"
	"errors"
	"io"
	"time"

	"github.com/zraft/zraft/cluster/internal/batch"
	"github.com/zraft/zraft/cluster/internal/call"
	"github.com/zraft/zraft/cluster/internal/entry"
	"github.com/zraft/zraft/cluster/internal/events"
	"github.com/zraft/zraft/cluster/internal/replica"
	"github.com/zraft/zraft/cluster/internal/view"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/internal/wire"
)

// Leader is this node, while it leads. Otherwise it refuses everything.
type Leader interface {
	Serving() bool
	Propose(entry.Entry) (replica.Outcome, error)
}

// OwnShard is this node's shard, as its own clients reach it.
type OwnShard interface {
	Limits() fsm.Limits
	Read(batch.Request) ([]resp.Reply, error)
	Sync(context.Context) (uint64, error)
}

// A Server answers the requests that nodes of other shards make for their clients.
type Server struct {
	Leader  Leader
	Shard   OwnShard
	Views   *view.Current
	Level   func() fsm.Level
	Applied func() uint64
	Backup  func(context.Context) (fsm.Slots, io.ReadCloser, error)
	Log     *events.Log

	ElectionTimeout time.Duration
}

// Apply commits a batch.
func (s *Server) Apply(body []byte) ([]byte, error) {
	e, err := entry.DecodeProposal(body)
	if err != nil {
		return nil, err
	}
	e.Limits = s.Shard.Limits()
	switch outcome, err := s.Leader.Propose(e); {
	case errors.Is(err, call.ErrLeaderBusy):
		return []byte{call.LeaderBusy}, nil
	case outcome.Replies == nil:
		return []byte{call.RepliesWithheld}, err
	default:
		return call.EncodeAllReplies(outcome.Replies, "UNCERTAIN the command ran, but its reply"), err
	}
}

// Query runs reads, as it would those of this node's own clients.
func (s *Server) Query(body []byte) ([]byte, error) {
	d := wire.NewDecoder(body)
	r := batch.Request{Costly: d.Byte() != 0, Divisible: d.Byte() != 0, Count: d.Count(), Ops: d.Rest()}
	if err := errors.Join(d.Err(), s.Level().Check(r.Ops)); err != nil {
		return nil, err
	}
	replies, err := s.Shard.Read(r)
	if err != nil {
		return nil, err
	}
	return call.EncodeAllReplies(replies, "ERR the reply"), nil
}

// Events answers an events.Follower.
func (s *Server) Events(ctx context.Context, body []byte) ([]byte, error) {
	v := s.Views.Get()
	r, err := events.DecodeRequest(body)
	if err != nil || !s.Leader.Serving() {
		return nil, call.ErrNotLeader
	} else if r.Hold == 0 {
		if _, err := s.Shard.Sync(ctx); err != nil {
			return nil, err
		}
	}
	return s.Log.Serve(v.Ctx, r, s.Applied, s.ElectionTimeout/4), nil
}

// Download sends the end of the shard's slots, and then its backup.
func (s *Server) Download(ctx context.Context, w io.Writer) error {
	slots, backup, err := s.Backup(ctx)
	if err != nil {
		return err
	}
	if _, err = w.Write(call.Numbers(uint64(slots.End))); err == nil {
		_, err = io.Copy(w, backup)
	}
	return errors.Join(err, backup.Close())
}
