package operate

import (
	"context"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/zraft/zraft/cluster"
)

// resolve turns the name of a running member, such as a number from "zraft dev", into its ID.
func (c *Client) resolve(ctx context.Context, member string) string {
	if member == "" || strings.Contains(member, ":") {
		return member
	}
	o, _ := query[cluster.Overview](ctx, c, "STATUS") // the command itself will report a failure
	for _, m := range o.Members {
		if m.Status != nil && m.Status.Name == member {
			return m.ID
		}
	}
	return member
}

// Remove takes a member out of the cluster.
func (c *Client) Remove(ctx context.Context, member string) error {
	addr, err := c.zraft(ctx, "REMOVE", c.resolve(ctx, member))
	if err == nil {
		say("Removed %s. Stop that node; it rejoins if it is started again.", addr)
	}
	return err
}

// Transfer moves leadership.
func (c *Client) Transfer(ctx context.Context, to string) error {
	leader, err := c.zraft(ctx, "TRANSFER", c.resolve(ctx, to))
	if err == nil {
		say("%s leads.", leader)
	}
	return err
}

// Snapshot has the node take a snapshot.
func (c *Client) Snapshot(ctx context.Context) error {
	bar := progress("Taking a snapshot", -1, false)
	s, err := query[cluster.Status](ctx, c, "SNAPSHOT")
	if _ = bar.Finish(); err == nil {
		say("%s has a snapshot of %s at index %d.", s.Addr, humanize.IBytes(uint64(s.SnapshotBytes)), s.SnapshotIndex)
	}
	return err
}
