//go:build faults

package fault

import (
	"bytes"
	"os"
	"strings"
	"syscall"
	"time"
)

// Points are the faults in force on one node. The zero value has those of the process: the
// file that ZRAFT_FAULTS names holds them, as lines of "name=value". It is read at every
// call, so a change takes effect at once.
type Points struct{ own *Hooks }

// Hooks decide the faults of one node. They are called on the node's own goroutines, which may
// hold its locks. One that is nil causes no faults.
type Hooks struct {
	// At may return an error, block, or end the goroutine with runtime.Goexit.
	At        func(point string) error
	Sabotaged func(safeguard string) bool
	// Applied is called between entries, so it may read the node's state.
	Applied func(index, term uint64, entry []byte)
}

// StateMachine has the hooks of package fsm, which belongs to no node. A simulator sets them before
// it starts any. They are called while the state is locked.
var StateMachine struct {
	Trap   func(ops []byte)
	Worked func(steps int)
}

// New returns Points that ask the hooks, and ignore the process's file.
func New(hooks Hooks) Points { return Points{&hooks} }

var path = os.Getenv("ZRAFT_FAULTS")

func setting(name string) string {
	if path == "" {
		return ""
	}
	text, _ := os.ReadFile(path) // no file, no faults
	_, rest, _ := strings.Cut("\n"+string(text), "\n"+name+"=")
	value, _, _ := strings.Cut(rest, "\n")
	return value
}

// At marks a point where a test may have the node crash, hang or get an error.
func (p Points) At(point string) error {
	switch {
	case p.own == nil:
		return atInProcess(point)
	case p.own.At == nil:
		return nil
	}
	return p.own.At(point)
}

func atInProcess(point string) error {
	for {
		switch setting(point) {
		case "crash":
			_ = syscall.Kill(os.Getpid(), syscall.SIGKILL)
		case "full":
			return syscall.ENOSPC
		case "fail":
			return syscall.EIO
		case "hang":
			time.Sleep(5 * time.Millisecond)
		default:
			return nil
		}
	}
}

// Sabotaged reports whether a test has switched a safeguard off.
func (p Points) Sabotaged(safeguard string) bool {
	if p.own == nil {
		return setting(safeguard) == "off"
	}
	return p.own.Sabotaged != nil && p.own.Sabotaged(safeguard)
}

// Applied tells a simulator that the node's replica has just applied a log entry.
func (p Points) Applied(index, term uint64, entry []byte) {
	if p.own != nil && p.own.Applied != nil {
		p.own.Applied(index, term, entry)
	}
}

// Worked marks where a simulator may let time pass, for steps of work that have just been done.
func Worked(steps int) {
	if StateMachine.Worked != nil {
		StateMachine.Worked(steps)
	}
}

// Skew returns how far a test has moved this process's clock.
func Skew() time.Duration {
	d, _ := time.ParseDuration(setting("clock"))
	return d
}

// Trap panics if the operations hold the word that "panic" is set to, and hangs
// for as long as they hold the one that "hang" is set to.
func Trap(ops []byte) {
	if StateMachine.Trap != nil {
		StateMachine.Trap(ops)
	}
	holds := func(name string) bool {
		word := setting(name)
		return word != "" && bytes.Contains(ops, []byte(word))
	}
	if len(ops) > 0 && holds("panic") {
		panic("a planted bug")
	}
	for len(ops) > 0 && holds("hang") {
		time.Sleep(5 * time.Millisecond)
	}
}
