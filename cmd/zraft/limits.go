package main

import "time"

type limitFlags struct {
	MaxMemory       *byteSize     `placeholder:"SIZE" help:"Refuse growing writes while the data takes more than this. 0 is no limit. By default, what the other limits leave of the container's or machine's memory, and at most 3/4 of it."`
	MaxWork         int64         `default:"250000000" help:"Most steps, such as members visited, in a command or transaction."`
	MaxScriptWork   int64         `default:"10000000" help:"Most steps in a script. Other writes wait for it, and a million take about a tenth of a second."`
	MaxClients      int           `default:"10000" help:"Most RESP connections, and as many for HTTP."`
	MaxRequestBytes byteSize      `default:"32MiB" help:"Most bytes in the arguments of a command or transaction."`
	MaxArguments    int           `default:"2000000" help:"Most arguments in a command or transaction."`
	MaxInlineBytes  byteSize      `default:"64KiB" help:"Longest inline command."`
	MaxOutputBytes  byteSize      `default:"64MiB" help:"Most unread replies held for one client."`
	MaxBufferBytes  *byteSize     `placeholder:"SIZE" help:"Most bytes in large requests and unread replies, over all clients. By default 1/16 of the memory, but room for four large requests, and at most 1GiB."`
	OutputTimeout   time.Duration `default:"30s" help:"How long a client may leave its replies unread, or take to send an HTTP request."`
}

// maxBufferBytes returns the flag, or its default for a node with so much memory. Zero is an unknown amount.
func (l limitFlags) maxBufferBytes(available int64) int64 {
	const most = 1 << 30
	if l.MaxBufferBytes != nil {
		return int64(*l.MaxBufferBytes)
	} else if available == 0 {
		return most
	}
	request := int64(l.MaxRequestBytes)
	return min(max(available/16, min(4*request, available/8), request*5/4), most)
}

// maxMemory is likewise. Its default leaves what all else may take at once.
func (l limitFlags) maxMemory(available int64) int64 {
	if l.MaxMemory != nil {
		return int64(*l.MaxMemory)
	}
	var (
		buffers     = l.maxBufferBytes(available) * 3 / 2 // with ordinary pipelines, and messages that wait to be matched
		command     = min(available/4, 256<<20)           // a script's strings and tables, or one reply
		connections = min(available/8, 256<<20)
		rest        = (available - buffers - command - connections) * 10 / 11 // as the heap grows by a tenth between collections
	)
	return min(max(rest, available/4), available/4*3)
}
