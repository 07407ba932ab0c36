package clients

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/number"
	"github.com/zraft/zraft/internal/resp"
)

// List answers CLIENT LIST.
func (r *Registry) List(w *resp.Writer, args [][]byte) error {
	keep := func(*Client) bool { return true }
	switch args = args[1:]; {
	case len(args) == 2 && command.Is(args[0], "type"):
		var err error
		if keep, err = byType(args[1]); err != nil {
			return err
		}
	case len(args) > 1 && command.Is(args[0], "id"):
		ids := map[int64]bool{}
		for _, arg := range args[1:] {
			id, ok := number.ParseInt(arg)
			if ids[id] = true; !ok {
				return errors.New("ERR Invalid client ID")
			}
		}
		keep = func(c *Client) bool { return ids[c.ID] }
	case len(args) > 0:
		return command.ErrSyntax
	}
	var list strings.Builder
	for _, c := range r.all() {
		if keep(c) {
			list.WriteString(c.describe())
		}
	}
	w.Text(list.String())
	return nil
}

// Kill answers a CLIENT KILL that self has sent. If that kills itself, it gets the reply first.
func (r *Registry) Kill(self *Client, w *resp.Writer, args [][]byte) error {
	args = args[1:]
	oldForm := len(args) == 1
	if oldForm {
		args = [][]byte{[]byte("addr"), args[0], []byte("skipme"), []byte("no")}
	}
	victims, skipMe := r.all(), true
	for ; len(args) > 0; args = args[2:] {
		if len(args) == 1 {
			return command.ErrSyntax
		}
		if command.Is(args[0], "skipme") && (command.Is(args[1], "yes") || command.Is(args[1], "no")) {
			skipMe = command.Is(args[1], "yes")
			continue
		}
		keep, err := parseKillFilter(args[0], args[1])
		if err != nil {
			return err
		}
		victims = slices.DeleteFunc(victims, func(c *Client) bool { return !keep(c) })
	}
	victims = slices.DeleteFunc(victims, func(c *Client) bool { return c == self && skipMe })
	for _, c := range victims {
		if c == self {
			c.conn.Abandon()
		} else {
			c.conn.Kill()
		}
	}
	switch {
	case !oldForm:
		w.Int(len(victims))
	case len(victims) == 0:
		return errors.New("ERR No such client")
	default:
		w.Status("OK")
	}
	return nil
}

// Unblock answers CLIENT UNBLOCK.
func (r *Registry) Unblock(w *resp.Writer, args [][]byte) error {
	var cause error
	switch {
	case len(args) > 3:
		return fmt.Errorf("ERR unknown subcommand or wrong number of arguments for '%s'. Try CLIENT HELP.", args[0])
	case len(args) == 2, command.Is(args[2], "timeout"):
	case command.Is(args[2], "error"):
		cause = errors.New("UNBLOCKED client unblocked via CLIENT UNBLOCK")
	default:
		return errors.New("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR")
	}
	id, err := command.Int(args[1])
	if err != nil {
		return err
	}
	w.Bool(slices.ContainsFunc(r.all(), func(c *Client) bool { return c.ID == id && c.unblock(cause) }))
	return nil
}

// A filter reports whether a command is about a client.
type filter func(*Client) bool

func byType(name []byte) (filter, error) {
	if !slices.ContainsFunc([]string{"normal", "master", "replica", "slave", "pubsub"}, func(t string) bool { return command.Is(name, t) }) {
		return nil, fmt.Errorf("ERR Unknown client type '%s'", command.Excerpt(name))
	}
	return func(c *Client) bool {
		if c.subscribed() {
			return command.Is(name, "pubsub")
		}
		return command.Is(name, "normal")
	}, nil
}

func parseKillFilter(option, value []byte) (filter, error) {
	n, isInt := number.ParseInt(value)
	switch command.Keyword(option) {
	case "id":
		if !isInt || n < 1 {
			return nil, errors.New("ERR client-id should be greater than 0")
		}
		return func(c *Client) bool { return c.ID == n }, nil
	case "maxage":
		if !isInt {
			return nil, errors.New("ERR maxage is not an integer or out of range")
		}
		if n < 1 {
			return nil, errors.New("ERR maxage should be greater than 0")
		}
		return func(c *Client) bool { return secondsSince(c.created) >= n }, nil
	case "addr":
		return func(c *Client) bool { return c.conn.RemoteAddr().String() == string(value) }, nil
	case "laddr":
		return func(c *Client) bool { return c.conn.LocalAddr().String() == string(value) }, nil
	case "type":
		return byType(value)
	case "user":
		if string(value) != "default" {
			return nil, fmt.Errorf("ERR No such user '%s'", command.Excerpt(value))
		}
		return func(*Client) bool { return true }, nil
	}
	return nil, command.ErrSyntax
}
