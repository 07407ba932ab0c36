package server

import (
	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/server/internal/access"
)

// remember stores the script of an EVAL_RO, which being a read cannot do that itself.
// If that fails, or there are several shards, EVALSHA_RO gets NOSCRIPT, which clients expect at any time.
func (c *session) remember(cmd *command.Spec, args [][]byte) {
	if cmd.Name != "eval_ro" || c.access != access.Full || c.stale || c.server.router.Sharded() || c.server.node.State().KnowsScript(args[1]) {
		return
	}
	c.flush()
	load := c.op([][]byte{[]byte("script"), []byte("load"), args[1]})
	_, _ = c.execute(cluster.Request{Ops: load.Append(nil), Count: 1}, true)
}
