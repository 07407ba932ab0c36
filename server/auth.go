package server

import (
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"fmt"
	"time"

	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/server/internal/conn"
)

// An access is what a client may do.
type access uint8

const (
	noAccess access = iota
	readAccess
	fullAccess
)

// A client that has not signed in gets little room and little time.
var unauthenticatedLimits = conn.Limits{RequestBytes: 16 << 10, Arguments: 10, InlineBytes: 16 << 10}

const (
	unauthenticatedOutputBytes = 16 << 10
	signInTimeout              = time.Minute
)

var (
	errWrongPassword = errors.New("WRONGPASS invalid username-password pair or user is disabled.")
	errNoAuth        = errors.New("NOAUTH Authentication required.")
	errHelloNoAuth   = errors.New("NOAUTH HELLO must be called with the client already authenticated, otherwise the " +
		"HELLO <proto> AUTH <user> <pass> option can be used to authenticate the client and select the RESP protocol version at the same time")
)

// accessFor returns what a password grants. It takes the same time whichever
// password it is, and however much of one.
func (s *Server) accessFor(password string) access {
	if s.cfg.Password == "" {
		return fullAccess
	}
	given := sha256.Sum256([]byte(password))
	matches := func(known string) bool {
		sum := sha256.Sum256([]byte(known))
		return subtle.ConstantTimeCompare(given[:], sum[:]) == 1 && known != ""
	}
	known := s.cfg.Passwords()
	switch full, previous, readOnly := matches(known.Full), matches(known.Previous), matches(known.ReadOnly); {
	case full, previous:
		return fullAccess
	case readOnly:
		return readAccess
	}
	return noAccess
}

// permits returns the error for a command that needs more access than this.
func (a access) permits(cmd *command.Spec) error {
	switch {
	case a == fullAccess, cmd.Has(command.NoAuth):
		return nil
	case a == noAccess:
		return errNoAuth
	case cmd.Has(command.Write | command.Admin):
		return fmt.Errorf("NOPERM User default has no permissions to run the '%s' command", cmd.Name)
	}
	return nil
}

// grant sets the session's access, and the limits that go with it.
func (c *session) grant(a access) {
	cfg := &c.server.cfg
	if c.access = a; a == noAccess {
		c.SetLimits(unauthenticatedLimits, true)
	} else {
		c.SetLimits(conn.Limits{RequestBytes: cfg.MaxRequestBytes, Arguments: cfg.MaxArguments, InlineBytes: cfg.MaxInlineBytes}, false)
	}
	c.spool.SetLimit(c.outputLimit())
}

func (c *session) outputLimit() int {
	if c.access == noAccess {
		return unauthenticatedOutputBytes
	}
	return c.server.cfg.MaxOutputBytes
}

func auth(c *session, args [][]byte) error {
	switch {
	case len(args) > 2:
		return command.ErrSyntax
	case len(args) == 1 && c.server.cfg.Password == "":
		return errors.New("ERR AUTH <password> called without any password configured for the default user. " +
			"Are you sure your configuration is correct?")
	case len(args) == 1:
		args = [][]byte{[]byte("default"), args[0]}
	}
	if err := c.signIn(args[0], args[1]); err != nil {
		return err
	}
	return c.ok()
}

func (c *session) signIn(user, password []byte) error {
	granted := c.server.accessFor(string(password))
	if granted == noAccess || string(user) != "default" {
		return errWrongPassword
	}
	c.grant(granted)
	c.stopSignInTimer()
	return nil
}

func (c *session) stopSignInTimer() {
	if c.signInTimer != nil {
		c.signInTimer.Stop()
	}
}
