package fsm

import (
	"errors"
	"strings"

	"github.com/zraft/zraft/fsm/internal/handler"
	"github.com/zraft/zraft/fsm/internal/script"
	"github.com/zraft/zraft/internal/command"
)

// DefaultScriptWork is the steps that the scripts of one command or transaction may
// take, unless Limits says otherwise: about a second.
const DefaultScriptWork = 10_000_000

// A script that may write goes through the log, and every replica runs it. One that
// is declared read-only runs like any costly read.
var scriptCommands = []tableEntry{
	evalCommand("eval", command.Write, "script", "Runs a Lua script as one atomic step."),
	evalCommand("evalsha", command.Write, "sha1", "Runs the stored script that has this SHA-1."),
	evalCommand("eval_ro", command.Read|command.Bulky, "script", "Runs a Lua script that only reads. It runs on one node, and does not go through the log."),
	evalCommand("evalsha_ro", command.Read|command.Bulky, "sha1", "Runs a stored script that only reads."),
	{handler.Command{Spec: command.Spec{Name: "script", Arity: -2,
		Summary: "Manages stored scripts."}}, nil},
	{handler.Command{Spec: command.Spec{Name: "script|load", Arity: 3, Flags: command.Write | command.NoScript,
		Syntax:  "script",
		Summary: "Stores a script on every node, and gives its SHA-1."},
		Cost: loadCost}, loadScript},
	{handler.Command{Spec: command.Spec{Name: "script|exists", Arity: -3, Flags: command.Read | command.NoScript,
		Syntax:  "sha1 [sha1 ...]",
		Summary: "Tells which of these scripts are stored."}}, scriptsExist},
	{handler.Command{Spec: command.Spec{Name: "script|flush", Arity: -2, Flags: command.Write | command.NoScript,
		Syntax:  "[ASYNC|SYNC]",
		Summary: "Deletes all stored scripts."}}, flushScripts},
}

func evalCommand(name string, flags command.Flags, first, summary string) tableEntry {
	return tableEntry{Command: handler.Command{Spec: command.Spec{
		Name: name, Arity: -3, Flags: flags | command.Scripted | command.NoScript, Keys: command.Keys{Counted: 2, Optional: true},
		Syntax: first + " numkeys [key [key ...]] [arg [arg ...]]", Summary: summary,
	}}, own: eval}
}

// KnowsScript reports whether this replica stores the script.
func (s *State) KnowsScript(body []byte) bool {
	_, ok := s.scripts.Size([]byte(script.SHA(body)))
	return ok
}

func lowerSHA(arg []byte) []byte {
	const digits = 40
	return command.AppendLower(make([]byte, 0, digits+1), arg[:min(len(arg), digits+1)])
}

// findScript returns the script of an EVAL of any form.
func (c *call) findScript(u *scriptUsage) (*script.Script, error) {
	store := &c.state.scripts
	if strings.HasPrefix(c.Name, "evalsha") {
		source, err := store.Find(lowerSHA(c.Args[0]), u.replicated)
		if err != nil {
			return nil, err
		}
		return c.compile(u, source)
	}
	s, err := c.compile(u, script.Sent(c.Args[0]))
	if err == nil && u.replicated {
		store.Keep(s.SHA, c.Args[0], false)
	}
	return s, err
}

func eval(c *call) error {
	usage, writes := &c.readingScripts, !strings.HasSuffix(c.Name, "_ro")
	if writes {
		usage = &c.writingScripts
	}
	keys, err := command.Int(c.Args[1])
	switch {
	case err != nil:
		return err
	case keys > int64(len(c.Args)-2):
		return errors.New("ERR Number of keys can't be greater than number of args")
	case keys < 0:
		return errors.New("ERR Number of keys can't be negative")
	}
	s, err := c.findScript(usage)
	switch {
	case err != nil:
		return err
	case !s.Declared || s.NoWrites:
	case !writes:
		return errors.New("ERR Can not execute a script with write flag using *_ro command.")
	case s.AllowOOM:
		c.Commit()
	default:
		if err := c.Affords(handler.Cost{}, true); err != nil {
			return err
		}
	}
	host := &host{call: c, name: c.Name, db: c.DB, replicated: writes, answers: c.answers(), readOnly: !writes || s.NoWrites}
	request := script.Request{Host: host, Keys: c.Args[2 : 2+keys], Args: c.Args[2+keys:], Rates: c.Rates}
	host.declared, host.declaredIn = request.Keys, c.DB
	host.settle()
	return c.runScript(s, request, usage)
}

// runScript runs a script within the limits, and accounts for it. Only this replica
// runs one that is not replicated, so that must leave no trace on what others count.
func (c *call) runScript(s *script.Script, r script.Request, u *scriptUsage) (err error) {
	r.Memory = c.scriptMemory - u.published
	if r.Steps = max(c.maxScript-u.steps, 0); !u.replicated && c.Tolerance > 0 {
		r.Steps = min(r.Steps, max(c.Tolerance-c.Strain, 0)+1)
	}
	out, steps, earlier := c.Out, 0, len(c.published)
	c.Aside(func() { steps, err = s.Run(r, &out) })
	for _, m := range c.published[earlier:] {
		u.published += c.Rates.PublishedBytes.Of(len(m.Channel) + len(m.Payload))
	}
	if c.Out, u.steps = out, u.steps+steps; u.replicated {
		c.Charge(steps)
	} else {
		c.Strain += steps
	}
	switch {
	case errors.Is(err, script.ErrWork):
		return c.errScriptWork(s.SHA)
	case errors.Is(err, script.ErrMemory):
		return c.errScriptMemory(s.SHA)
	}
	return err
}

// loadCost allows for a token in each byte.
func loadCost(c *handler.Call) handler.Cost {
	return handler.Cost{Steps: max(len(c.Args[1]), c.Rates.Compiling.Of(len(c.Args[1])))}
}

func loadScript(c *call) error {
	s, err := c.compileWithinMemory(script.Sent(c.Args[1]))
	if err != nil {
		return err
	}
	c.state.scripts.Keep(s.SHA, c.Args[1], true)
	c.Out.String(s.SHA)
	return nil
}

func scriptsExist(c *call) error {
	c.Out.Array(len(c.Args) - 1)
	for _, sha := range c.Args[1:] {
		_, ok := c.state.scripts.Size(lowerSHA(sha))
		c.Out.Bool(ok)
	}
	return nil
}

func flushScripts(c *call) error {
	if len(c.Args) > 2 || len(c.Args) == 2 && !command.Is(c.Args[1], "sync") && !command.Is(c.Args[1], "async") {
		return errors.New("ERR SCRIPT FLUSH only support SYNC|ASYNC option")
	}
	c.state.scripts.Restore(nil)
	return c.OK()
}
