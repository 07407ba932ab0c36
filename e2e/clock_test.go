package e2e

import (
	"strings"
	"testing"

	"github.com/zraft/zraft/e2e/internal/rig"
)

func awaitExpiry(t *testing.T, conn *rig.Conn) {
	t.Helper()
	expect(t, conn.Do("SET", "brief", "v", "PX", "500"), "OK")
	rig.Until(t, "a key to expire", func() bool { return conn.Do("EXISTS", "brief").Text == "0" })
}

func TestKeysExpireWithASlowClockAndADeadNode(t *testing.T) {
	t.Parallel()
	c, _ := startBreakable(t)
	for _, killLeader := range []bool{false, true} {
		leader, followers := c.Roles()
		slow, dead := followers[0], followers[1]
		if killLeader {
			dead = leader
		}
		conn := slow.Connect()
		converse(t, conn, "> SET hour v EX 3600\nOK")
		slow.Inject("clock", "-1h")
		dead.Kill()
		for range 8 { // for longer than between readings of the clocks
			awaitExpiry(t, conn)
		}
		slow.Inject("clock", "")
		c.Start()
		converse(t, conn, "> TTL hour\n35…")
	}
}

func TestADeadVotersClockCountsForNothing(t *testing.T) {
	t.Parallel()
	c, _ := startBreakable(t)
	leader, followers := c.Roles()
	conn := leader.Connect()
	followers[0].Inject("clock", "2h")
	converse(t, conn, "> SET hour v EX 3600\nOK")
	awaitExpiry(t, conn) // whose reads have the leader ask every voter
	followers[0].Kill()
	leader.Inject("clock", "2h")
	for range 3 {
		awaitExpiry(t, conn)
	}
	converse(t, conn, "> TTL hour\n35…")
}

func TestTheClusterComesBackFromTheFuture(t *testing.T) {
	t.Parallel()
	c, _ := startBreakable(t)
	leader, followers := c.Roles()
	conn := followers[0].Connect()
	converse(t, conn, "> SET hour v EX 3600\nOK\n> SET long v EX 40000000\nOK")
	for _, node := range c.Nodes {
		node.Inject("clock", "8760h")
	}
	rig.Until(t, "the year to pass", func() bool { return conn.Do("EXISTS", "hour").Text == "0" })
	converse(t, conn, "> SET lock v EX 600\nOK")
	for _, node := range c.Nodes {
		node.Inject("clock", "")
	}
	awaitExpiry(t, conn)
	rig.Until(t, "the clock to be set back", func() bool { return strings.Contains(leader.Output(), "has been set back") })
	_, metrics := get(t, leader, "/metrics")
	contains(t, metrics, "zraft_clock_setbacks_total 1")

	leader.Kill()
	converse(t, conn, "> EXISTS hour\n0\n> TTL lock\n5…\n> TTL long\n399999…")
	awaitExpiry(t, conn)
	c.Start().AwaitEqual()
}
