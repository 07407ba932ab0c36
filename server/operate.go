package server

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/internal/command"
)

func digest(c *session, _ [][]byte) error {
	index, sum, err := c.server.node.Digest()
	if err != nil {
		return asReply(err)
	}
	c.out.Array(2)
	c.out.Int64(int64(index))
	c.out.String(sum)
	return nil
}

// asReply gives an error from the cluster a code, unless it has one.
func asReply(err error) error {
	if errors.Is(err, cluster.ErrUnavailable) || errors.Is(err, cluster.ErrUncertain) {
		return err
	}
	return fmt.Errorf("ERR %w", err)
}

func transfer(c *session, args [][]byte) error {
	if len(args) > 2 {
		return command.ErrSyntax
	}
	leader, err := c.server.node.Transfer(context.Background(), string(bytes.Join(args[1:], nil)))
	if err != nil {
		return asReply(err)
	}
	c.out.String(leader)
	return nil
}
