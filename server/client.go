package server

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/zraft/zraft/server/internal/pubsub"

	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/number"
)

const maxNameBytes = 1024

var errBadName = errors.New("ERR Client names cannot contain spaces, newlines or special characters.")

// isPrintable reports whether s can stand as a value in CLIENT LIST.
func isPrintable(s []byte) bool {
	return len(s) <= maxNameBytes && !slices.ContainsFunc(s, func(c byte) bool { return c < '!' || c > '~' })
}

func clientID(c *session, _ [][]byte) error {
	c.out.Int64(c.id)
	return nil
}

func clientSetName(c *session, args [][]byte) error {
	if !isPrintable(args[1]) {
		return errBadName
	}
	c.name = string(args[1])
	return c.ok()
}

func clientGetName(c *session, _ [][]byte) error {
	if c.name == "" {
		c.out.Null()
	} else {
		c.out.String(c.name)
	}
	return nil
}

func clientSetInfo(c *session, args [][]byte) error {
	field := &c.libName
	if command.Is(args[1], "lib-ver") {
		field = &c.libVersion
	} else if !command.Is(args[1], "lib-name") {
		return fmt.Errorf("ERR Unrecognized option '%s'", command.Excerpt(args[1]))
	}
	if !isPrintable(args[2]) {
		return fmt.Errorf("ERR %s cannot contain spaces, newlines or special characters.", args[1])
	}
	*field = string(args[2])
	return c.ok()
}

// A silence is what CLIENT REPLY has asked for.
type silence struct {
	off      bool
	skipping int // commands, from the current one on
}

func (s *silence) now() bool { return s.off || s.skipping > 0 }
func (s *silence) pass()     { s.skipping = max(s.skipping-1, 0) }

func clientReply(c *session, args [][]byte) error {
	switch command.Keyword(args[1]) {
	case "on":
		c.silence = silence{}
	case "off":
		c.silence.off = true
	case "skip":
		c.silence.skipping = 2
	default:
		return command.ErrSyntax
	}
	return c.ok()
}

func (c *session) lastProfile() profile {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.published
}

// describe returns the session's line in CLIENT LIST.
func (c *session) describe() string {
	p := c.lastProfile()
	var flags string
	if p.queued >= 0 {
		flags += "x"
	}
	if p.subscribed() {
		flags += "P"
	}
	if p.blocked != nil {
		flags += "b"
	}
	if p.stale {
		flags += "r"
	}
	if flags == "" {
		flags = "N"
	}
	// Client libraries insist on some fields that have no meaning here. They are zero.
	return fmt.Sprintf("id=%d addr=%s laddr=%s name=%s age=%d idle=%d flags=%s db=%d sub=%d psub=%d ssub=%d multi=%d watch=%d "+
		"qbuf=0 qbuf-free=0 argv-mem=0 multi-mem=0 obl=0 oll=0 omem=0 tot-mem=0 events=r cmd=%s user=default redir=-1 resp=%d lib-name=%s lib-ver=%s\n",
		c.id, c.RemoteAddr(), c.LocalAddr(), p.name, secondsSince(c.created), secondsSince(p.lastActive), flags, p.db,
		p.subscriptions[pubsub.Channel], p.subscriptions[pubsub.Pattern], p.subscriptions[pubsub.Shard], p.queued, p.watched, p.lastCommand, p.protocol(), p.libName, p.libVersion)
}

func secondsSince(t time.Time) int64 { return int64(time.Since(t) / time.Second) }

func clientInfo(c *session, _ [][]byte) error {
	c.publish()
	c.out.Text(c.describe())
	return nil
}

type clientFilter func(*session) bool

func clientList(c *session, args [][]byte) error {
	keep := func(*session) bool { return true }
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
		keep = func(other *session) bool { return ids[other.id] }
	case len(args) > 0:
		return command.ErrSyntax
	}
	c.publish()
	var list strings.Builder
	for _, other := range c.server.clients.all() {
		if keep(other) {
			list.WriteString(other.describe())
		}
	}
	c.out.Text(list.String())
	return nil
}

func byType(name []byte) (clientFilter, error) {
	if !slices.ContainsFunc([]string{"normal", "master", "replica", "slave", "pubsub"}, func(t string) bool { return command.Is(name, t) }) {
		return nil, fmt.Errorf("ERR Unknown client type '%s'", command.Excerpt(name))
	}
	return func(c *session) bool {
		if p := c.lastProfile(); p.subscribed() {
			return command.Is(name, "pubsub")
		}
		return command.Is(name, "normal")
	}, nil
}

func parseKillFilter(option, value []byte) (clientFilter, error) {
	n, isInt := number.ParseInt(value)
	switch string(command.AppendLower(nil, command.Excerpt(option))) {
	case "id":
		if !isInt || n < 1 {
			return nil, errors.New("ERR client-id should be greater than 0")
		}
		return func(c *session) bool { return c.id == n }, nil
	case "maxage":
		if !isInt {
			return nil, errors.New("ERR maxage is not an integer or out of range")
		}
		if n < 1 {
			return nil, errors.New("ERR maxage should be greater than 0")
		}
		return func(c *session) bool { return secondsSince(c.created) >= n }, nil
	case "addr":
		return func(c *session) bool { return c.RemoteAddr().String() == string(value) }, nil
	case "laddr":
		return func(c *session) bool { return c.LocalAddr().String() == string(value) }, nil
	case "type":
		return byType(value)
	case "user":
		if string(value) != "default" {
			return nil, fmt.Errorf("ERR No such user '%s'", command.Excerpt(value))
		}
		return func(*session) bool { return true }, nil
	}
	return nil, command.ErrSyntax
}

func clientKill(c *session, args [][]byte) error {
	args = args[1:]
	oldForm := len(args) == 1
	if oldForm {
		args = [][]byte{[]byte("addr"), args[0], []byte("skipme"), []byte("no")}
	}
	victims, skipMe := c.server.clients.all(), true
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
		victims = slices.DeleteFunc(victims, func(other *session) bool { return !keep(other) })
	}

	killed := 0
	for _, victim := range victims {
		switch {
		case victim != c:
			victim.kill()
		case skipMe:
			continue
		default:
			c.closing = true
		}
		killed++
	}
	switch {
	case !oldForm:
		c.out.Int(killed)
		return nil
	case killed == 0:
		return errors.New("ERR No such client")
	}
	return c.ok()
}
