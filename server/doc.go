// Package server is what clients talk to: RESP on redcon, and HTTP. It owns
// the state of each connection, and hands everything else to the cluster.
//
// # One write and one read
//
// A ZADD passes through these files, and its reply comes back the same way:
//
//  1. internal/conn/guard.go reads the whole commands that have arrived together.
//  2. connection.go gives each of them to the session, in serveGroup.
//  3. session.go looks the command up and checks it, in dispatch, and puts it in line, in submit.
//  4. internal/pipeline/pipeline.go keeps a place for its reply. At the end of the group, Flush
//     sends all the commands in line as one request, through run in session.go.
//  5. internal/blocking/along.go adds any blocked pops that the write may serve.
//  6. internal/shard/client.go hands the request to cluster.Node.Write, or with several
//     shards, cuts it up by hash slot first.
//
// A ZSCORE takes the same steps but the fifth, and ends in cluster.Node.Read. If a write
// arrived with it, it goes through the log in that write's request instead.
//
// An HTTP request becomes commands too, which websession.go runs from the third step on.
//
// # The parts
//
// A session only delegates to packages under internal, each of which owns its state and
// knows nothing of sessions. table.go says which one answers each command.
//
//	conn         framing, and the bounds on a connection's memory and time
//	access       passwords, and what they permit
//	admission    refusals for the cluster's level and the memory limit
//	pipeline     requests, and the order of replies
//	transaction  MULTI, WATCH and EXEC
//	blocking     blocking pops, XREAD BLOCK and WAIT
//	pubsub       subscriptions, and the order of messages
//	shard        routing by slot
//	clients      the register of connections, and CLIENT
//	admin        the ZRAFT commands of operators
//	stats        INFO and /metrics
//	slowlog      SLOWLOG
//	settings     CONFIG
//	commandinfo  COMMAND and HELP
//	boards       the leaderboard API over HTTP
//	kuzzle       Kuzzle's API over HTTP and WebSocket
//	web          what those two share
//	console      the web page
package server
