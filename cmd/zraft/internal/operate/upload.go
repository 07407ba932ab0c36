package operate

import (
	"cmp"
	"context"
	"errors"
	"io"
	"strconv"
	"time"

	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/slot"
)

// An upload is a backup on its way to some shards, one after another.
type upload struct {
	*Client
	id   string
	open opener

	sent    map[fsm.Slots]int // to the shards that have all of it
	renewed time.Time
}

// renewAfter is well within the time after which a shard drops an upload that has had no piece.
const renewAfter = time.Minute

// send leaves the connection with those shards chosen.
func (u *upload) send(ctx context.Context, shards []fsm.Slots) (err error) {
	u.sent, u.renewed = map[fsm.Slots]int{}, time.Now()
	for _, slots := range shards {
		n, err := u.sendTo(ctx, slots)
		if err != nil {
			return err
		}
		u.sent[slots] = n
	}
	if len(shards) > 1 {
		_, err = u.zraft(ctx, "SHARD", "ALL")
	}
	return err
}

// sendTo sends a shard what it needs. It leaves it to the nodes to notice a file that has
// changed, or ends early.
func (u *upload) sendTo(ctx context.Context, slots fsm.Slots) (sent int, err error) {
	whole, err := u.open()
	if err != nil {
		return 0, err
	}
	defer whole.Close()
	r, w := io.Pipe()
	defer r.Close()
	go func() { w.CloseWithError(fsm.CutBackup(w, whole, slots)) }()

	bar, piece := progress("Uploading", -1, true), make([]byte, pieceBytes)
	defer func() { _ = bar.Finish() }()
	for {
		n, err := io.ReadFull(r, piece)
		if errors.Is(err, io.EOF) {
			return sent, nil
		} else if err == nil || errors.Is(err, io.ErrUnexpectedEOF) && n > 0 {
			err = cmp.Or(u.renew(ctx), u.put(ctx, slots, sent, piece[:n]))
		}
		if err != nil {
			return sent, err
		}
		sent, _ = sent+n, bar.Add(n)
	}
}

func (u *upload) put(ctx context.Context, slots fsm.Slots, offset int, piece []byte) (err error) {
	if slots != slot.All {
		_, err = u.zraft(ctx, "SHARD", strconv.Itoa(slots.First))
	}
	if err == nil {
		_, err = u.zraft(ctx, "UPLOAD", u.id, strconv.Itoa(offset), string(piece))
	}
	return err
}

// renew sends the shards that wait an empty piece, now and then.
func (u *upload) renew(ctx context.Context) (err error) {
	if time.Since(u.renewed) < renewAfter {
		return nil
	}
	u.renewed = time.Now()
	for slots, size := range u.sent {
		err = cmp.Or(err, u.put(ctx, slots, size, nil))
	}
	return err
}
