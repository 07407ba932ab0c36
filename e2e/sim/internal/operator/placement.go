//go:build faults

package operator

import (
	"context"
	"strings"
	"time"

	"github.com/zraft/zraft/e2e/sim/internal/deployment"
	"github.com/zraft/zraft/e2e/sim/internal/workload"
	"github.com/zraft/zraft/internal/operate"
	"github.com/zraft/zraft/internal/placement"
)

func (o *Operator) anyEdit() placement.Edit {
	edit := placement.Edit{DB: workload.ChangingDB, Off: o.OneIn(3)}
	if !edit.Off {
		edit.Except = deployment.Some(o.Rand, 0.3, workload.Prefixes...)
	}
	return edit
}

// changeRule may be refused, and may meet an emergency in the middle of its commit.
func (o *Operator) changeRule(s *shard) {
	o.begin("change a rule", s)
	if len(o.emergencies) > 0 && o.OneIn(4) {
		o.working.Go(func() {
			if m := o.Points.Await(deployment.Pick(o.Rand, "placement.agreed", "placement.decided"), o.Timeouts(10)); m != nil {
				time.Sleep(deployment.Pick(o.Rand, 0, o.UpTo(4*(o.BetweenShards+o.DiskLatency))))
				o.declare(deployment.Pick(o.Rand, o.emergencies...), o.anyShard())
			}
		})
	}
	edit := o.anyEdit()
	_ = o.zraft("together "+strings.Join(edit.Words(), " "), o.anyNode(s), func(ctx context.Context, c *operate.Client) error { return c.Together(ctx, &edit) })
}
