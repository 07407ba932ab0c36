// Package access decides what a password grants, and which commands a client may then run.
//
// There is one user, "default". If no password is set, every client has full access. Checking
// a password takes the same time whichever one it is, and however much of it is right.
package access

import (
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"fmt"

	"github.com/zraft/zraft/internal/command"
)

// A Level is what a client may do.
type Level uint8

// The levels.
const (
	None Level = iota
	ReadOnly
	Full
)

// Permits returns the error for a command that needs more access than this.
func (l Level) Permits(cmd *command.Spec) error {
	switch {
	case l == Full, cmd.Has(command.NoAuth):
		return nil
	case l == None:
		return errors.New("NOAUTH Authentication required.")
	case cmd.Has(command.Write | command.Admin):
		return fmt.Errorf("NOPERM User default has no permissions to run the '%s' command", cmd.Name)
	}
	return nil
}

// ReadOnlyForm turns EVAL and EVALSHA into their read-only forms, and returns any other command
// as it is. The script of a client that may not write then runs as far as its first write.
func ReadOnlyForm(cmd *command.Spec, args [][]byte) (*command.Spec, [][]byte) {
	if !cmd.Has(command.Scripted) || !cmd.Has(command.Write) {
		return cmd, args
	}
	cmd = command.Named(cmd.Name + "_ro")
	return cmd, append([][]byte{[]byte(cmd.Name)}, args[1:]...)
}

// Passwords are what clients may sign in with. Previous is as good as Full. An empty one matches nothing.
type Passwords struct{ Full, Previous, ReadOnly string }

// A Checker checks passwords. It is safe for concurrent use.
type Checker struct {
	current  func() Passwords
	required bool
}

// NewChecker returns a Checker that asks for the current passwords at each check. Whether
// clients need one is decided now, so that a failed rotation cannot open the node to all.
func NewChecker(current func() Passwords) Checker {
	return Checker{current: current, required: current().Full != ""}
}

// Required reports whether clients need a password.
func (c Checker) Required() bool { return c.required }

// Grants returns the level that a password gives.
func (c Checker) Grants(password string) Level {
	if !c.required {
		return Full
	}
	given := sha256.Sum256([]byte(password))
	matches := func(known string) bool {
		sum := sha256.Sum256([]byte(known))
		return subtle.ConstantTimeCompare(given[:], sum[:]) == 1 && known != ""
	}
	known := c.current()
	switch full, previous, readOnly := matches(known.Full), matches(known.Previous), matches(known.ReadOnly); {
	case full, previous:
		return Full
	case readOnly:
		return ReadOnly
	}
	return None
}

// SignIn checks the arguments of AUTH, which are a password, or a user and a password.
func (c Checker) SignIn(args [][]byte) (Level, error) {
	switch {
	case len(args) > 2:
		return None, command.ErrSyntax
	case len(args) == 1 && !c.required:
		return None, errors.New("ERR AUTH <password> called without any password configured for the default user. " +
			"Are you sure your configuration is correct?")
	}
	level := c.Grants(string(args[len(args)-1]))
	if level == None || len(args) == 2 && string(args[0]) != "default" {
		return None, errors.New("WRONGPASS invalid username-password pair or user is disabled.")
	}
	return level, nil
}
