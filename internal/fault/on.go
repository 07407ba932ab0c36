//go:build faults

// Package fault lets tests break a node from the inside. The file that
// ZRAFT_FAULTS names holds the faults in force, as lines of "name=value". It is
// read at every call, so a change takes effect at once.
package fault

import (
	"bytes"
	"os"
	"strings"
	"syscall"
	"time"
)

var path = os.Getenv("ZRAFT_FAULTS")

func setting(name string) string {
	text, _ := os.ReadFile(path) // no file, no faults
	_, rest, _ := strings.Cut("\n"+string(text), "\n"+name+"=")
	value, _, _ := strings.Cut(rest, "\n")
	return value
}

// At marks a point where a test may have the process crash, hang or get an error.
func At(point string) error {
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
func Sabotaged(safeguard string) bool { return setting(safeguard) == "off" }

// Skew returns how far a test has moved this node's clock.
func Skew() time.Duration {
	d, _ := time.ParseDuration(setting("clock"))
	return d
}

// Trap panics if the operations hold the word that "panic" is set to, and hangs
// for as long as they hold the one that "hang" is set to.
func Trap(ops []byte) {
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
