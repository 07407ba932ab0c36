package operate

import (
	"cmp"
	"context"
	"errors"
	"io"
	"strconv"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/slot"
)

const (
	// pieceBytes is how much is sent in one command, where that may become one entry of the log.
	pieceBytes = 256 << 10
	// An upload waits for the node once for each window, and the node for the log once for each piece.
	largePieceBytes = 2 << 20
	maxWindowBytes  = 8 << 20
	// windowTime is about how long a window may take, so that on a slow network none nears the request timeout.
	windowTime = time.Second

	// renewAfter is well within the time after which a shard drops an upload that has had no piece.
	renewAfter = time.Minute
	// settleTimeout is how long the shards may take to settle a restore whose node has gone.
	settleTimeout = 20 * time.Second
	retryDelay    = 200 * time.Millisecond
)

// An upload is a backup on its way to some shards, one after another.
type upload struct {
	*Client
	id string
	// write writes what a shard needs.
	write func(dst io.Writer, slots fsm.Slots) error

	maxPiece int
	sent     map[fsm.Slots]int // to the shards that have all of it
	renewed  time.Time
}

func (u *upload) send(ctx context.Context, shards []cluster.Overview) error {
	maxRequest, err := u.maxRequestBytes(ctx)
	if err != nil {
		return err
	}
	u.maxPiece, u.sent, u.renewed = maxRequest/2, map[fsm.Slots]int{}, time.Now()
	for _, shard := range shards {
		n, err := u.sendTo(ctx, shard)
		if err != nil {
			return err
		}
		u.sent[shard.Slots] = n
	}
	return nil
}

func (u *upload) sendTo(ctx context.Context, shard cluster.Overview) (sent int, err error) {
	piece, buffer := min(largePieceBytes, u.maxPiece), make([]byte, maxWindowBytes)
	if levelOf(shard) == fsm.FirstLevel { // at which all that arrives together may become one entry
		piece, buffer = min(pieceBytes, u.maxPiece), buffer[:pieceBytes]
	}
	r := piped(func(w io.Writer) error { return u.write(w, shard.Slots) })
	defer r.Close()
	bar := progress("Uploading", -1, true)
	defer func() { _ = bar.Finish() }()
	for window := pieceBytes; ; {
		n, err := io.ReadFull(r, buffer[:window])
		began := time.Now()
		if errors.Is(err, io.EOF) {
			return sent, nil
		} else if err == nil || errors.Is(err, io.ErrUnexpectedEOF) && n > 0 {
			err = cmp.Or(u.renew(ctx), u.put(ctx, shard.Slots, sent, buffer[:n], piece))
		}
		if err != nil {
			return sent, err
		}
		if sent, _ = sent+n, bar.Add(n); time.Since(began) < windowTime {
			window = min(2*window, len(buffer))
		} else {
			window = max(window/2, pieceBytes)
		}
	}
}

// put sends data in pieces of a size, all in one round trip. No data is one empty piece.
func (u *upload) put(ctx context.Context, slots fsm.Slots, offset int, data []byte, piece int) error {
	for began := time.Now(); ; time.Sleep(retryDelay) {
		pipe := u.Pipeline()
		if slots != slot.All {
			pipe.Do(ctx, "ZRAFT", "SHARD", slots.First)
		}
		for at := 0; at == 0 || at < len(data); at += piece {
			pipe.Do(ctx, "ZRAFT", "UPLOAD", u.id, strconv.Itoa(offset+at), data[at:min(at+piece, len(data))])
		}
		if err := run(ctx, pipe); offset > 0 || !redis.HasErrorPrefix(err, "TRYAGAIN") || time.Since(began) > settleTimeout {
			return plain(err)
		}
	}
}

// discard frees what the shards hold of an upload that is refused. If that fails, it expires.
func (u *upload) discard(ctx context.Context) {
	for slots, size := range u.sent {
		if u.put(ctx, slots, size, nil, 1) == nil { // so it is still this one
			_ = u.put(ctx, slots, 0, nil, 1)
		}
	}
}

// renew sends the shards that wait an empty piece, now and then.
func (u *upload) renew(ctx context.Context) (err error) {
	if time.Since(u.renewed) < renewAfter {
		return nil
	}
	u.renewed = time.Now()
	for slots, size := range u.sent {
		err = cmp.Or(err, u.put(ctx, slots, size, nil, 1))
	}
	return err
}
