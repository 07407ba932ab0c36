package server

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"

	"github.com/zraft/zraft/cluster"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/slot"
)

// These are the subcommands of ZRAFT, on which the operator commands are built.

// asReply gives an error from the cluster a code, unless it has one.
func asReply(err error) error {
	if errors.Is(err, cluster.ErrUnavailable) || errors.Is(err, cluster.ErrUncertain) {
		return err
	}
	return fmt.Errorf("ERR %w", err)
}

func replyJSON[T cluster.Overview | cluster.Verification | cluster.Recovery | cluster.Status](c *session, value T, err error) error {
	if err != nil {
		return asReply(err)
	}
	text, err := json.Marshal(value)
	return c.replyText(string(text), err)
}

func (c *session) replyText(text string, err error) error {
	if err != nil {
		return asReply(err)
	}
	c.out.String(text)
	return nil
}

func status(c *session, _ [][]byte) error {
	return replyJSON(c, c.server.node.Overview(context.Background()), nil)
}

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

func verify(c *session, _ [][]byte) error {
	result, err := c.server.node.Verify(context.Background())
	return replyJSON(c, result, err)
}

func transfer(c *session, args [][]byte) error {
	if len(args) > 2 {
		return command.ErrSyntax
	}
	return c.replyText(c.server.node.Transfer(context.Background(), string(bytes.Join(args[1:], nil))))
}

func removeMember(c *session, args [][]byte) error {
	return c.replyText(c.server.node.Remove(context.Background(), string(args[1])))
}

func takeSnapshot(c *session, _ [][]byte) error {
	err := c.server.node.Snapshot(context.Background())
	return replyJSON(c, c.server.node.Status(), err)
}

const backupPieceBytes = 1 << 20

// backup gives the next piece of this connection's backup, and null at its end.
func backup(c *session, _ [][]byte) error {
	if c.backup == nil {
		r, w := io.Pipe()
		go func() { w.CloseWithError(c.server.router.Backup(c.server.serving, w)) }()
		c.backup = r
	}
	var piece bytes.Buffer
	n, err := io.CopyN(&piece, c.backup, backupPieceBytes)
	if err != nil && !errors.Is(err, io.EOF) {
		c.endBackup()
		return asReply(err)
	} else if n == 0 {
		c.endBackup()
		c.out.Null()
		return nil
	}
	c.out.Bulk(piece.Bytes())
	return nil
}

func chooseShard(c *session, args [][]byte) error {
	if command.Is(args[1], "all") {
		c.focus = nil
		return c.ok()
	}
	n, err := command.IntBetween(args[1], 0, slot.Count-1)
	if err != nil {
		return err
	}
	c.focus = new(int(n))
	return c.ok()
}

func (c *session) endBackup() {
	if c.backup != nil {
		_ = c.backup.Close()
		c.backup = nil
	}
}
