package shard

import (
	"context"
	"log/slog"
	"time"

	"github.com/zraft/zraft/internal/restore"
)

const (
	checkInterval = 250 * time.Millisecond
	// maxUnrenewedChecks is how many checks in a row may find an attempt not renewed. They are counted,
	// and not timed, because nothing is renewed while the state is busy with one long entry.
	maxUnrenewedChecks = 20
)

// SettleRestores sees to it that this node's shard does not wait for ever on a restore whose
// coordinator has gone. While this node leads the shard with slot 0, it gives up an attempt that
// is no longer renewed. While it leads another, it follows that shard. It returns once ctx has ended.
func (r Router) SettleRestores(ctx context.Context, log *slog.Logger) {
	var (
		lastRenewed int64
		unrenewed   int
	)
	for pause(ctx, checkInterval) {
		step, renewed, agreed := r.node.State().Agreement()
		if unrenewed++; !agreed || renewed != lastRenewed {
			lastRenewed, unrenewed = renewed, 0
		}
		if !agreed || r.node.Status().Role != "leader" {
			unrenewed = 0
			continue
		}
		c, here := coordinator{r, step}, r.node.State().Slots().First
		verb := restore.Abort
		if here == 0 && unrenewed < maxUnrenewedChecks {
			continue
		} else if here > 0 {
			switch first := c.tellOnce(0, restore.Ask); {
			case first.err != nil || first.Stage == restore.Agreed:
				continue
			case first.Stage == restore.Committed:
				verb = restore.Commit
			}
		}
		if a := c.tellOnce(here, verb); a.err == nil {
			log.Info("settled a restore of several shards", "upload", step.Upload, "restored", a.Stage == restore.Committed)
		}
	}
}
