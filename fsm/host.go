package fsm

import (
	"bytes"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/zraft/zraft/fsm/internal/handler"
	"github.com/zraft/zraft/fsm/internal/script"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/placement"
	"github.com/zraft/zraft/internal/resp"
)

// A host runs the commands that a script calls. Their replies steer the script, so
// unlike others they must be the same on every replica, and every replica builds them.
type host struct {
	*call
	name       string // of the command that runs the script
	db         int
	replicated bool
	answers    bool // see call.answers
	readOnly   bool
	micros     int64 // what TIME says, once it has been asked

	declared   [][]byte        // the script's KEYS
	declaredIn int             // their database
	home       placement.Reach // where they lie
	strayed    bool            // the script has reached beyond that
	noticed    placement.DBSet // whose need has been left for the node
}

var (
	errUnknownInScript   = errors.New("ERR Unknown Redis command called from script")
	errForbiddenInScript = errors.New("ERR This Redis command is not allowed from script")
	errStrayScript       = errors.New("CROSSSLOT with several shards, a script may use only keys in the slot of its KEYS")
)

// Entropy implements script.Host.
func (h *host) Entropy() uint32 { return h.Random().Uint32() }

// Call implements script.Host.
func (h *host) Call(args [][]byte, resp3 bool, budget script.Budget) resp.Reply {
	h.Out = resp.WriterOn(h.scratch[:0], resp3)
	h.Out.Lenient = !h.Rates.WholeReplies
	err := h.dispatch(args, budget)
	if h.Out.Overflowed() {
		err = errors.New("ERR the reply is too large for a script")
	}
	if err != nil {
		h.Out.Error(err.Error())
	}
	return h.Out.Cut()
}

// Permits implements script.Host.
func (h *host) Permits(args [][]byte) (allowed, known bool) {
	cmd := lookup(args)
	_, local := connectionArities[command.Keyword(args[0])]
	return local || cmd != nil && !cmd.Has(command.Admin), local || cmd != nil
}

func (h *host) dispatch(args [][]byte, budget script.Budget) error {
	cmd := lookup(args)
	switch {
	case cmd == nil:
		return h.connectionCommand(args)
	case h.level.Allows(&cmd.Spec, args) != nil:
		return errUnknownInScript
	case cmd.Has(command.NoScript | command.Admin):
		return errForbiddenInScript
	case cmd.Has(command.Write) && h.readOnly:
		return errors.New("ERR Write commands are not allowed from read-only scripts.")
	}
	if err := h.checkReach(cmd, args); err != nil {
		return err
	}
	cost := h.Weigh(&cmd.Command, h.db, args)
	budget.Spend(cost.Steps)
	if err := h.Accept(&cmd.Command, args, cost); err != nil {
		return err
	}
	if cmd.Has(command.Write) {
		h.Commit()
	} else if h.replicated && cmd.Keys == (command.Keys{}) {
		h.FreeExpired() // which commands such as SCAN would otherwise meet on some replicas
	}
	h.Strain, h.Tolerance = 0, budget.Steps()+1
	err := h.handle(cmd)
	if err == nil && !cmd.Has(command.Builds) { // since no client has sent these arguments
		h.Built(cost.Bytes)
	}
	if budget.Spend(h.Strain); errors.Is(err, handler.ErrStrained) {
		budget.Spend(budget.Steps() + 1)
	}
	return err
}

// settle works out the script's slot, by the rules as they are now.
func (h *host) settle() {
	h.home = h.Placement().Rules.Reach()
	h.home.AddScript(h.declaredIn, h.declared)
}

// checkReach says why a shard cannot run a call of the script. A state with all slots only notices that.
func (h *host) checkReach(cmd *tableEntry, args [][]byte) error {
	if cmd.Keys == command.OneKey && len(h.declared) > 0 && h.db == h.declaredIn && bytes.Equal(args[1], h.declared[0]) {
		return nil
	}
	reach := h.home
	reach.AddCommand(&cmd.Spec, h.db, args)
	reach.Crosses = reach.Crosses || reach.Slot != h.home.Slot // which it may lack
	counts := h.answers && !h.strayed && !h.home.Crosses       // once, and with its own keys it has counted already
	h.strayed = h.strayed || reach.Crosses
	switch rules := h.Placement().Rules; {
	case !h.Sharded() && reach.NeedsRule() && (h.replicated && h.level >= placement.Level || reach.DBs&^h.noticed != 0):
		h.noticed |= reach.DBs
		if h.notice(&reach, h.name, h.replicated, counts); h.Placement().Rules != rules {
			h.settle()
		}
	case !h.Sharded():
	case reach.Crosses:
		if counts {
			h.crossed++
		}
		if h.level < placement.Level { // where a script may have stored this text
			return errStrayScript
		}
		return fmt.Errorf("%w%s", errStrayScript, reach.Remedy())
	case reach.DBs&h.Placement().Changing() != 0:
		return placement.ErrChanging
	}
	return nil
}

// connectionArities are the commands about a connection that scripts may call.
var connectionArities = map[string][2]int{"time": {1, 1}, "ping": {1, 2}, "echo": {2, 2}, "select": {2, 2}, "wait": {3, 3}}

// forbidden are the other ones, as Redis has them. The list is here because what package
// server registers is no part of the state machine, and may grow without a new level.
const forbidden = " auth client cluster command config discard exec function hello info multi psubscribe pubsub punsubscribe quit " +
	"readonly readwrite reset role script slowlog ssubscribe subscribe sunsubscribe unsubscribe unwatch zraft "

func (h *host) connectionCommand(args [][]byte) error {
	name := command.Keyword(args[0])
	arity, allowed := connectionArities[name]
	switch {
	case !allowed && strings.Contains(forbidden, " "+name+" ") && !strings.Contains(name, " "):
		return errForbiddenInScript
	case !allowed && !h.hasOnData(name):
		return errUnknownInScript
	case !allowed || len(args) < arity[0] || len(args) > arity[1]:
		return errors.New("ERR Wrong number of args calling Redis command from script")
	case name == "time":
		h.time()
	case name == "wait":
		h.Out.Int(0) // as a script cannot wait
	case name == "select":
		db, err := command.Database(args[1])
		if err != nil {
			return err
		}
		h.db = db
		return h.OK()
	case len(args) == 2:
		h.Out.Bulk(args[1])
	default:
		h.Out.Status("PONG")
	}
	return nil
}

func (h *host) hasOnData(name string) bool {
	spec := command.Named(name)
	return spec != nil && spec.Has(command.Read|command.Write) && h.level.has(spec)
}

// time stands still during a script. The log has only milliseconds, but limiters use
// the time as a unique member, so each script that may write gets a later microsecond.
func (h *host) time() {
	if h.micros == 0 {
		if h.micros = h.Now * 1000; h.replicated {
			h.micros = max(h.micros, h.state.lastMicros+1)
			h.state.lastMicros = h.micros
		}
	}
	h.Out.Array(2)
	h.Out.Strings(strconv.FormatInt(h.micros/1e6, 10), strconv.FormatInt(h.micros%1e6, 10))
}
