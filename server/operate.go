package server

import "fmt"

func digest(c *session, _ [][]byte) error {
	index, sum, err := c.server.node.Digest()
	if err != nil {
		return fmt.Errorf("ERR %w", err)
	}
	c.out.Array(2)
	c.out.Int64(int64(index))
	c.out.String(sum)
	return nil
}
