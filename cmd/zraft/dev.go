package main

import (
	"context"
	"os"

	"github.com/zraft/zraft/cmd/zraft/internal/dev"
	"github.com/zraft/zraft/internal/placement"
)

type devCommand struct {
	DataDir  string           `default:"zraft-dev" placeholder:"DIR" help:"Where the nodes keep their data and logs between runs (${default})."`
	RespPort uint16           `default:"6379" help:"The first of three ports for Redis clients."`
	HTTPPort uint16           `name:"http-port" default:"7512" help:"The first of three ports for HTTP."`
	RaftPort uint16           `default:"7400" help:"The first of three ports for the nodes themselves."`
	Shards   int              `default:"1" help:"How many groups of three nodes to run. Each takes the next three ports."`
	Together []placement.Edit `sep:";" placeholder:"RULE" help:"Keep a database on one shard, such as '0' or '0 except board:'. It can be repeated."`
	Demo     bool             `help:"Fill a board with simulated players, and keep them playing."`
}

func (c *devCommand) Run(ctx context.Context) error {
	return dev.Run(ctx, dev.Config{
		Dir: c.DataDir, RespPort: int(c.RespPort), HTTPPort: int(c.HTTPPort), RaftPort: int(c.RaftPort),
		Shards: c.Shards, Together: c.Together, Demo: c.Demo, In: os.Stdin, Out: os.Stdout,
	})
}
