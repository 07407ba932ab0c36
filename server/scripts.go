package server

import (
	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/internal/command"
)

// harmless returns the read-only form of an EVAL or EVALSHA, for a client that may not
// write. Its script then runs as far as its first write.
func harmless(cmd *command.Spec, args [][]byte) (*command.Spec, [][]byte) {
	if !cmd.Has(command.Scripted) || !cmd.Has(command.Write) {
		return cmd, args
	}
	cmd = command.Named(cmd.Name + "_ro")
	return cmd, append([][]byte{[]byte(cmd.Name)}, args[1:]...)
}

// remember stores the script of an EVAL_RO, which being a read cannot do that itself.
// If that fails, or there are several shards, EVALSHA_RO gets NOSCRIPT, which clients expect at any time.
func (c *session) remember(cmd *command.Spec, args [][]byte) {
	if cmd.Name != "eval_ro" || c.access != fullAccess || c.stale || c.server.router.Sharded() || c.server.node.State().KnowsScript(args[1]) {
		return
	}
	c.flush()
	load := c.op([][]byte{[]byte("script"), []byte("load"), args[1]})
	_, _ = c.execute(cluster.Request{Ops: load.Append(nil), Count: 1}, true)
}
