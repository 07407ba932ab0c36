package server

import (
	"slices"

	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/resp"
	"github.com/zraft/zraft/server/internal/admin"
	"github.com/zraft/zraft/server/internal/clients"
	"github.com/zraft/zraft/server/internal/commandinfo"
	"github.com/zraft/zraft/server/internal/pipeline"
	"github.com/zraft/zraft/server/internal/pubsub"
	"github.com/zraft/zraft/server/internal/settings"
	"github.com/zraft/zraft/server/internal/slowlog"
	"github.com/zraft/zraft/server/internal/stats"
	"github.com/zraft/zraft/server/internal/transaction"
)

// A handler is a command that concerns the connection or the node. Like those of
// the state machine, it writes one reply or returns an error. Its arguments begin
// after the command's name, and so with any subcommand.
type handler struct {
	command.Spec
	run handlerFunc // nil for a mere parent of subcommands
	// independent is set if earlier commands need not have run first, so that
	// the command does not split a pipeline in two.
	independent bool
	// controlsTransaction is set if the command is never queued.
	controlsTransaction bool
}

type handlerFunc func(c *session, args [][]byte) error

// on returns a handler that calls a method of one part of the session or its server.
func on[P any](part func(*session) P, method func(P, *resp.Writer, [][]byte) error) handlerFunc {
	return func(c *session, args [][]byte) error { return method(part(c), c.out, args) }
}

// These are the parts that answer commands.
func nodeSettings(c *session) *settings.Settings { return c.server.settings }
func nodeStats(c *session) *stats.Stats          { return c.server.stats }
func operator(c *session) *admin.Operator        { return &c.operator }
func multi(c *session) *transaction.State        { return c.multi }
func replies(c *session) *pipeline.Pipeline      { return c.pipeline }
func client(c *session) *clients.Client          { return c.client }
func nodeClients(c *session) *clients.Registry   { return c.server.clients }
func nodeHub(c *session) *pubsub.Hub             { return c.server.hub }
func nodeSlowlog(c *session) *slowlog.Log        { return c.server.slowlog }

// stateless returns a handler that needs only the command's arguments.
func stateless(f func(*resp.Writer, [][]byte) error) handlerFunc {
	return func(c *session, args [][]byte) error { return f(c.out, args) }
}

// handlers holds them by ID. The state machine's commands have empty ones.
var handlers []handler

func init() {
	handlers = slices.Repeat([]handler{{}}, len(commandinfo.All()))
	// The state machine has WATCH, but the session keeps the reply for itself.
	handlers[command.Named("watch").ID] = handler{run: watch, controlsTransaction: true}
	register("transactions", transactionCommands...)
	register("connection", connectionCommands...)
	register("pubsub", pubsubCommands...)
	register("server", serverCommands...)
	for _, parent := range command.All() {
		if len(parent.Subcommands) > 0 {
			register(parent.Group, handler{Spec: command.Spec{Name: parent.Name + "|help", Arity: 2, Summary: "Lists the subcommands."}, run: stateless(commandinfo.Help(parent))})
		}
	}
}

func register(group string, commands ...handler) {
	for _, h := range commands {
		command.Register(group, &h.Spec)
		handlers = append(handlers, h)
	}
}

var transactionCommands = []handler{
	{Spec: command.Spec{Name: "multi", Arity: 1, Flags: command.Fast,
		Summary: "Starts a transaction."},
		run: on(multi, (*transaction.State).Multi), independent: true, controlsTransaction: true},
	{Spec: command.Spec{Name: "exec", Arity: 1,
		Summary: "Runs the queued commands as one atomic step."},
		run: exec, independent: true, controlsTransaction: true},
	{Spec: command.Spec{Name: "discard", Arity: 1, Flags: command.Fast,
		Summary: "Drops the queued commands."},
		run: on(multi, (*transaction.State).Discard), independent: true, controlsTransaction: true},
	{Spec: command.Spec{Name: "unwatch", Arity: 1, Flags: command.Fast,
		Summary: "Forgets all watched keys."},
		run: on(multi, (*transaction.State).Unwatch), independent: true},
}

var connectionCommands = []handler{
	{Spec: command.Spec{Name: "ping", Arity: -1, Flags: command.Fast,
		Syntax:  "[message]",
		Summary: "Answers from this node, even without a majority."},
		run: ping, independent: true},
	{Spec: command.Spec{Name: "echo", Arity: 2, Flags: command.Fast,
		Syntax:  "message",
		Summary: "Gives the message back."},
		run: echo, independent: true},
	{Spec: command.Spec{Name: "quit", Arity: -1, Flags: command.Fast | command.NoAuth,
		Summary: "Closes the connection."},
		run: quit, controlsTransaction: true},
	{Spec: command.Spec{Name: "reset", Arity: 1, Flags: command.Fast | command.NoAuth,
		Summary: "Returns the connection to the state of a new one. It ends any transaction and subscriptions, and signs out."},
		run: reset, controlsTransaction: true},
	{Spec: command.Spec{Name: "hello", Arity: -1, Flags: command.Fast | command.NoAuth | command.NoMulti,
		Syntax:  "[protover [AUTH username password] [SETNAME clientname]]",
		Summary: "Chooses RESP2 or RESP3, and describes the server."},
		run: hello},
	{Spec: command.Spec{Name: "auth", Arity: -2, Flags: command.Fast | command.NoAuth,
		Syntax:  "[username] password",
		Summary: "Signs in."},
		run: auth},
	{Spec: command.Spec{Name: "select", Arity: 2, Flags: command.Fast,
		Syntax:  "index",
		Summary: "Chooses one of the 16 databases."},
		run: selectDatabase, independent: true},
	{Spec: command.Spec{Name: "readonly", Arity: 1, Flags: command.Fast,
		Summary: "Lets this connection read the node's own, possibly stale, copy."},
		run: allowStale(true)},
	{Spec: command.Spec{Name: "readwrite", Arity: 1, Flags: command.Fast,
		Summary: "Goes back to linearizable reads."},
		run: allowStale(false)},
	{Spec: command.Spec{Name: "client", Arity: -2,
		Summary: "Manages this node's connections."}},
	{Spec: command.Spec{Name: "client|id", Arity: 2,
		Summary: "Gives the connection's number."},
		run: on(client, (*clients.Client).GetID)},
	{Spec: command.Spec{Name: "client|setname", Arity: 3,
		Syntax:  "connection-name",
		Summary: "Names the connection."},
		run: on(client, (*clients.Client).SetName)},
	{Spec: command.Spec{Name: "client|getname", Arity: 2,
		Summary: "Gives the connection's name."},
		run: on(client, (*clients.Client).GetName)},
	{Spec: command.Spec{Name: "client|setinfo", Arity: 4,
		Syntax:  "<LIB-NAME libname|LIB-VER libver>",
		Summary: "Records which library the client uses."},
		run: on(client, (*clients.Client).SetInfo)},
	{Spec: command.Spec{Name: "client|info", Arity: 2,
		Summary: "Describes the connection."},
		run: clientInfo},
	{Spec: command.Spec{Name: "client|list", Arity: -2,
		Syntax:  "[TYPE type] [ID client-id [client-id ...]]",
		Summary: "Describes this node's connections."},
		run: clientList},
	{Spec: command.Spec{Name: "client|reply", Arity: 3, Flags: command.NoMulti,
		Syntax:  "<ON|OFF|SKIP>",
		Summary: "Switches replies off or on, or skips the next."},
		run: on(replies, (*pipeline.Pipeline).SetReplyMode), independent: true},
	{Spec: command.Spec{Name: "client|unblock", Arity: -3, Flags: command.Admin,
		Syntax:  "client-id [TIMEOUT|ERROR]",
		Summary: "Ends the wait of a blocked connection to this node."},
		run: on(nodeClients, (*clients.Registry).Unblock)},
	{Spec: command.Spec{Name: "client|kill", Arity: -3, Flags: command.Admin,
		Syntax:  "[ip:port] [ID client-id] [TYPE type] [USER username] [ADDR ip:port] [LADDR ip:port] [SKIPME <YES|NO>] [MAXAGE seconds]",
		Summary: "Closes connections to this node."},
		run: clientKill},
}

var pubsubCommands = []handler{
	{Spec: command.Spec{Name: "subscribe", Arity: -2,
		Syntax:  "channel [channel ...]",
		Summary: "Listens for messages on channels, whichever node they are published through."},
		run: subscribe(pubsub.Channel)},
	{Spec: command.Spec{Name: "psubscribe", Arity: -2,
		Syntax:  "pattern [pattern ...]",
		Summary: "Listens on the channels that match patterns."},
		run: subscribe(pubsub.Pattern)},
	{Spec: command.Spec{Name: "ssubscribe", Arity: -2,
		Syntax:  "shardchannel [shardchannel ...]",
		Summary: "Listens on shard channels."},
		run: subscribe(pubsub.Shard)},
	{Spec: command.Spec{Name: "unsubscribe", Arity: -1,
		Syntax:  "[channel [channel ...]]",
		Summary: "Stops listening on these channels, or on all."},
		run: unsubscribe(pubsub.Channel)},
	{Spec: command.Spec{Name: "punsubscribe", Arity: -1,
		Syntax:  "[pattern [pattern ...]]",
		Summary: "Stops listening for these patterns, or for all."},
		run: unsubscribe(pubsub.Pattern)},
	{Spec: command.Spec{Name: "sunsubscribe", Arity: -1,
		Syntax:  "[shardchannel [shardchannel ...]]",
		Summary: "Stops listening on these shard channels, or on all."},
		run: unsubscribe(pubsub.Shard)},
	{Spec: command.Spec{Name: "pubsub", Arity: -2,
		Summary: "Describes this node's subscriptions."}},
	{Spec: command.Spec{Name: "pubsub|channels", Arity: -2,
		Syntax:  "[pattern]",
		Summary: "Lists the channels that have subscribers on this node."},
		run: on(nodeHub, (*pubsub.Hub).Channels)},
	{Spec: command.Spec{Name: "pubsub|shardchannels", Arity: -2,
		Syntax:  "[pattern]",
		Summary: "Lists the shard channels that have subscribers on this node."},
		run: on(nodeHub, (*pubsub.Hub).Channels)},
	{Spec: command.Spec{Name: "pubsub|numsub", Arity: -2,
		Syntax:  "[channel [channel ...]]",
		Summary: "Counts the subscribers of channels on this node."},
		run: on(nodeHub, (*pubsub.Hub).NumSub)},
	{Spec: command.Spec{Name: "pubsub|shardnumsub", Arity: -2,
		Syntax:  "[shardchannel [shardchannel ...]]",
		Summary: "Counts the subscribers of shard channels on this node."},
		run: on(nodeHub, (*pubsub.Hub).NumSub)},
	{Spec: command.Spec{Name: "pubsub|numpat", Arity: 2,
		Summary: "Counts the patterns that have subscribers on this node."},
		run: on(nodeHub, (*pubsub.Hub).NumPat)},
}

var serverCommands = []handler{
	{Spec: command.Spec{Name: "info", Arity: -1,
		Syntax:  "[section [section ...]]",
		Summary: "Reports on this node. The raft section shows its place in the cluster."},
		run: on(nodeStats, (*stats.Stats).Info)},
	{Spec: command.Spec{Name: "time", Arity: 1, Flags: command.Fast,
		Summary: "Gives this node's time."},
		run: serverTime},
	{Spec: command.Spec{Name: "role", Arity: 1, Flags: command.Fast,
		Summary: "Answers master on every node, since every node takes writes."},
		run: role},
	{Spec: command.Spec{Name: "cluster", Arity: -2, Flags: command.Fast,
		Syntax:  "KEYSLOT key",
		Summary: "Gives the slot of a key. There are no other subcommands, since clients need not know of shards."},
		run: clusterCommand, independent: true},
	{Spec: command.Spec{Name: "wait", Arity: 3,
		Syntax:  "numreplicas timeout",
		Summary: "Waits until the connection's writes are on that many other nodes."},
		run: wait},
	{Spec: command.Spec{Name: "command", Arity: -1,
		Summary: "Describes every command."},
		run: stateless(commandinfo.Info)},
	{Spec: command.Spec{Name: "command|count", Arity: 2,
		Summary: "Counts the commands."},
		run: stateless(commandinfo.Count)},
	{Spec: command.Spec{Name: "command|info", Arity: -2,
		Syntax:  "[command-name [command-name ...]]",
		Summary: "Gives the arity, flags and key positions of commands."},
		run: stateless(commandinfo.Info)},
	{Spec: command.Spec{Name: "command|docs", Arity: -2,
		Syntax:  "[command-name [command-name ...]]",
		Summary: "Gives the summary and arguments of commands."},
		run: stateless(commandinfo.Docs)},
	{Spec: command.Spec{Name: "command|list", Arity: -2,
		Syntax:  "[FILTERBY <MODULE name|ACLCAT category|PATTERN pattern>]",
		Summary: "Lists the names of commands."},
		run: stateless(commandinfo.List)},
	{Spec: command.Spec{Name: "command|getkeys", Arity: -3,
		Syntax:  "command [arg [arg ...]]",
		Summary: "Picks out the keys of a command."},
		run: stateless(commandinfo.GetKeys)},
	{Spec: command.Spec{Name: "config", Arity: -2,
		Summary: "Reads settings."}},
	{Spec: command.Spec{Name: "config|get", Arity: -3,
		Syntax:  "parameter [parameter ...]",
		Summary: "Gives the settings whose names match."},
		run: on(nodeSettings, (*settings.Settings).Get)},
	{Spec: command.Spec{Name: "config|set", Arity: -4, Flags: command.Admin,
		Syntax:  "parameter value [parameter value ...]",
		Summary: "Sets the slow log's limits on this node, or Redis's encoding thresholds, which have no effect."},
		run: on(nodeSettings, (*settings.Settings).Set)},
	{Spec: command.Spec{Name: "config|resetstat", Arity: 2, Flags: command.Admin,
		Summary: "Starts the counts in this node's INFO again from zero."},
		run: on(nodeStats, (*stats.Stats).Reset)},
	{Spec: command.Spec{Name: "slowlog", Arity: -2,
		Summary: "Shows this node's slow commands."}},
	{Spec: command.Spec{Name: "slowlog|get", Arity: -2,
		Syntax:  "[count]",
		Summary: "Gives the latest slow commands. Their time includes replication."},
		run: on(nodeSlowlog, (*slowlog.Log).Get)},
	{Spec: command.Spec{Name: "slowlog|len", Arity: 2,
		Summary: "Gives the number of commands in the slow log."},
		run: on(nodeSlowlog, (*slowlog.Log).Len)},
	{Spec: command.Spec{Name: "slowlog|reset", Arity: 2, Flags: command.Admin,
		Summary: "Empties the slow log."},
		run: on(nodeSlowlog, (*slowlog.Log).Reset)},
	{Spec: command.Spec{Name: "function", Arity: -2,
		Summary: "Manages functions, which zraft does not have."}},
	{Spec: command.Spec{Name: "function|flush", Arity: -2,
		Syntax:  "[ASYNC|SYNC]",
		Summary: "Does nothing and replies OK, since zraft has no functions to delete."},
		run: functionFlush},
	{Spec: command.Spec{Name: "zraft|status", Arity: 2, Flags: command.NoMulti,
		Summary: "Describes every member, as JSON."},
		run: on(operator, (*admin.Operator).Status)},
	{Spec: command.Spec{Name: "zraft|remove", Arity: 3, Flags: command.Admin | command.NoMulti,
		Syntax:  "node",
		Summary: "Removes the member with this ID or raft address."},
		run: on(operator, (*admin.Operator).Remove)},
	{Spec: command.Spec{Name: "zraft|snapshot", Arity: 2, Flags: command.Admin | command.NoMulti,
		Summary: "Has this node take a snapshot and trim its log."},
		run: on(operator, (*admin.Operator).Snapshot)},
	{Spec: command.Spec{Name: "zraft|verify", Arity: 2, Flags: command.Admin | command.NoMulti,
		Summary: "Gives every member's digest at one log index, as JSON."},
		run: on(operator, (*admin.Operator).Verify)},
	{Spec: command.Spec{Name: "zraft|backup", Arity: 2, Flags: command.Admin | command.NoMulti,
		Summary: "Gives a consistent backup in pieces. Each call gives the next piece, and null follows the last."},
		run: on(operator, (*admin.Operator).Backup)},
	{Spec: command.Spec{Name: "zraft|shard", Arity: 3, Flags: command.Admin | command.NoMulti,
		Syntax:  "<slot|ALL>",
		Summary: "Sends this connection's ZRAFT UPLOAD and ZRAFT RESTORE only to the shard that has the slot. ALL sends them to every shard again."},
		run: on(operator, (*admin.Operator).Shard)},
	{Spec: command.Spec{Name: "zraft|rules", Arity: -2, Flags: command.NoMulti,
		Syntax:  "[slot]",
		Summary: "Lists the databases that are kept together on one shard, as JSON. It asks the first shard, or the one that has the slot."},
		run: on(operator, (*admin.Operator).Rules)},
	{Spec: command.Spec{Name: "zraft|together", Arity: -3, Flags: command.Admin | command.NoMulti,
		Syntax: "index [OFF] [WITH other] [EXCEPT prefix [EXCEPT prefix ...]]",
		Summary: "Keeps all keys of a database in one slot, but for those with an excepted prefix. WITH chooses the slot of another database, " +
			"and OFF lets the keys spread. With several shards it is refused if it would move a key."},
		run: on(operator, (*admin.Operator).Together)},
	{Spec: command.Spec{Name: "zraft|recover", Arity: -2, Flags: command.Admin | command.NoMulti,
		Syntax: "[NOW|RISKSPLITBRAIN]",
		Summary: "Says which writes this node would keep if it were recovered after the loss of a majority. NOW recovers it, so that it carries on alone. " +
			"After that, RISKSPLITBRAIN lets it serve without the agreement of shards that are down."},
		run: on(operator, (*admin.Operator).Recover)},
	{Spec: command.Spec{Name: "zraft|transfer", Arity: -2, Flags: command.Admin | command.NoMulti,
		Syntax:  "[node]",
		Summary: "Moves leadership to the voter with this ID or raft address, or to any other."},
		run: on(operator, (*admin.Operator).Transfer)},
	{Spec: command.Spec{Name: "zraft|digest", Arity: 2, Flags: command.Admin | command.NoMulti,
		Summary: "Gives this node's applied index and the SHA-256 of its state there."},
		run: on(operator, (*admin.Operator).Digest)},
}
