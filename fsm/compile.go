package fsm

import (
	"errors"
	"fmt"
	"math"

	"github.com/zraft/zraft/fsm/internal/handler"
	"github.com/zraft/zraft/fsm/internal/script"
)

// A replica keeps scripts compiled for as long as it has room, but which ones it has is no
// part of the state. So compiling is counted as if each batch and each unit began with none.

// A scriptUsage is what some scripts of a call have taken. Those that every replica
// runs have their own.
type scriptUsage struct {
	replicated      bool
	steps           int             // of the unit in progress
	published       int             // bytes of that unit's messages, which stay in memory until the batch ends
	inUnit, inBatch script.Compiled // those that have been paid for, and so must stay at hand
}

func (u *scriptUsage) beginUnit() {
	if u.steps > 0 {
		u.steps, u.published = 0, 0
		u.inUnit.Clear()
	}
}

// scriptMemory returns the most that a script may take, given the limit on data.
func scriptMemory(maxMemory int64) int {
	const least, most = 64 << 20, 256 << 20
	if maxMemory > 0 {
		return int(min(max(maxMemory/2, least), most))
	}
	return most
}

func (c *call) errScriptWork(sha string) error {
	return fmt.Errorf("ERR the script has reached the limit of %d steps of work (--max-script-work) script: %s", c.maxScript, sha)
}

func (c *call) errScriptMemory(sha string) error {
	return fmt.Errorf("ERR the script has reached the limit of %d MiB of memory for strings and tables script: %s", c.scriptMemory>>20, sha)
}

// countForBatch counts steps towards the batch's share, or as strain if only this replica takes them.
func (c *call) countForBatch(u *scriptUsage, steps int) {
	if u.replicated {
		c.Steps += steps
	} else {
		c.Strain += steps
	}
}

// compile returns a script that is ready to run, and counts the work of making it so.
func (c *call) compile(u *scriptUsage, source script.Source) (*script.Script, error) {
	c.countForBatch(u, c.Rates.ScriptBytes.Of(source.Len()))
	s := u.inUnit.Find(source.SHA)
	if s != nil {
		return s, nil
	}
	worst := c.Rates.Compiling.Of(min(source.Len(), script.MaxBytes))
	if s = u.inBatch.Find(source.SHA); s == nil {
		if worst > 0 && u.steps >= c.maxScript {
			return nil, c.errScriptWork(string(source.SHA))
		} else if !u.replicated && c.Tolerance > 0 && worst > c.Tolerance && !c.state.scripts.HasCompiled(source) {
			c.Strain += worst // so that it is compiled where it holds up no write
			return nil, handler.ErrStrained
		}
		var err error
		if s, err = c.compileWithinMemory(source); err != nil {
			c.countForBatch(u, worst)
			u.steps += worst
			return nil, err
		}
		u.inBatch.Add(s)
		c.countForBatch(u, c.Rates.Compiling.Of(s.Work()))
	}
	if steps := c.Rates.Compiling.Of(s.Work()); steps > 0 {
		u.inUnit.Add(s)
		u.steps += steps
	}
	return s, nil
}

func (c *call) compileWithinMemory(source script.Source) (*script.Script, error) {
	maxTokens := math.MaxInt
	if perToken := c.Rates.ScriptTokens.Of(1); perToken > 0 {
		maxTokens = c.scriptMemory / perToken
	}
	s, err := c.state.scripts.Compile(source, maxTokens)
	if errors.Is(err, script.ErrMemory) {
		err = c.errScriptMemory(string(source.SHA))
	}
	return s, err
}
