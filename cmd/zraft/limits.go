package main

import (
	"time"

	"github.com/zraft/zraft/cmd/zraft/internal/heap"
)

type limitFlags struct {
	MaxMemory       *byteSize     `placeholder:"SIZE" help:"Refuse growing writes while the data takes more than this. 0 is no limit. By default, 3/4 of the container's or machine's memory."`
	MaxWork         int64         `default:"250000000" help:"Most steps, such as members visited, in a command or transaction."`
	MaxScriptWork   int64         `default:"10000000" help:"Most steps in a script. Other writes wait for it, and a million take about a tenth of a second."`
	MaxClients      int           `default:"10000" help:"Most RESP connections, and as many for HTTP."`
	MaxRequestBytes byteSize      `default:"32MiB" help:"Most bytes in the arguments of a command or transaction."`
	MaxArguments    int           `default:"2000000" help:"Most arguments in a command or transaction."`
	MaxInlineBytes  byteSize      `default:"64KiB" help:"Longest inline command."`
	MaxOutputBytes  byteSize      `default:"64MiB" help:"Most unread replies held for one client."`
	MaxBufferBytes  byteSize      `default:"1GiB" help:"Most bytes in large requests and unread replies, over all clients."`
	OutputTimeout   time.Duration `default:"30s" help:"How long a client may leave its replies unread, or take to send an HTTP request."`
}

// maxMemory leaves by default what the collector, buffers and snapshots need at
// the least, so it refuses only data that the node could not have survived.
func (l limitFlags) maxMemory() int64 {
	if l.MaxMemory != nil {
		return int64(*l.MaxMemory)
	}
	return heap.Available() / 4 * 3
}
