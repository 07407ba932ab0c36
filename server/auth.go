package server

import (
	"errors"

	"github.com/zraft/zraft/internal/command"
)

var errWrongPassword = errors.New("WRONGPASS invalid username-password pair or user is disabled.")

func auth(c *session, args [][]byte) error {
	switch len(args) {
	case 1:
		return errors.New("ERR AUTH <password> called without any password configured for the default user. " +
			"Are you sure your configuration is correct?")
	case 2:
		if err := c.signIn(args[0], args[1]); err != nil {
			return err
		}
		return c.ok()
	}
	return command.ErrSyntax
}

func (c *session) signIn(user, _ []byte) error {
	if string(user) != "default" {
		return errWrongPassword
	}
	return nil
}
