package server

import (
	"bytes"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/number"
	"github.com/zraft/zraft/server/internal/access"
	"github.com/zraft/zraft/server/internal/clients"
	"github.com/zraft/zraft/server/internal/pubsub"
	"github.com/zraft/zraft/server/internal/stats"
)

func (c *session) ok() error {
	c.out.Status("OK")
	return nil
}

func ping(c *session, args [][]byte) error {
	switch {
	case len(args) > 1:
		return command.ArityError("ping")
	case c.subscriptions.Counts().Any() && !c.out.RESP3:
		c.out.Array(2)
		c.out.String("pong")
		c.out.Bulk(bytes.Join(args, nil))
	case len(args) == 1:
		c.out.Bulk(args[0])
	default:
		c.out.Status("PONG")
	}
	return nil
}

func echo(c *session, args [][]byte) error {
	c.out.Bulk(args[0])
	return nil
}

func selectDatabase(c *session, args [][]byte) error {
	db, err := command.Database(args[0])
	if err != nil {
		return err
	}
	c.db = db
	return c.ok()
}

func quit(c *session, _ [][]byte) error {
	c.conn.Abandon()
	return c.ok()
}

func reset(c *session, _ [][]byte) error {
	c.multi.End()
	c.operator.Reset()
	c.subscriptions.Reset()
	c.pipeline.ResetReplyMode()
	c.db, c.stale, c.client.Name, c.out.RESP3 = 0, false, "", false
	c.grant(c.server.passwords.Grants(""))
	c.out.Status("RESET")
	return nil
}

func allowStale(stale bool) handlerFunc {
	return func(c *session, _ [][]byte) error {
		c.stale = stale
		return c.ok()
	}
}

func auth(c *session, args [][]byte) error {
	if err := c.signIn(args); err != nil {
		return err
	}
	return c.ok()
}

func (c *session) signIn(credentials [][]byte) error {
	level, err := c.server.passwords.SignIn(credentials)
	if err == nil {
		c.grant(level)
	}
	return err
}

var errHelloNoAuth = errors.New("NOAUTH HELLO must be called with the client already authenticated, otherwise the " +
	"HELLO <proto> AUTH <user> <pass> option can be used to authenticate the client and select the RESP protocol version at the same time")

func hello(c *session, args [][]byte) error {
	resp3, name := c.out.RESP3, c.client.Name
	if len(args) > 0 {
		version, ok := number.ParseInt(args[0])
		if !ok {
			return errors.New("ERR Protocol version is not an integer or out of range")
		}
		if version != 2 && version != 3 {
			return errors.New("NOPROTO unsupported protocol version")
		}
		resp3, args = version == 3, args[1:]
	}
	var credentials [][]byte
	for len(args) > 0 {
		switch {
		case command.Is(args[0], "auth") && len(args) > 2:
			credentials, args = args[1:3], args[3:]
		case command.Is(args[0], "setname") && len(args) > 1:
			if err := clients.CheckName(args[1]); err != nil {
				return err
			}
			name, args = string(args[1]), args[2:]
		default:
			return fmt.Errorf("ERR Syntax error in HELLO option '%s'", command.Excerpt(args[0]))
		}
	}
	if credentials != nil {
		if err := c.signIn(credentials); err != nil {
			return err
		}
	}
	if c.access == access.None {
		return errHelloNoAuth
	}
	c.client.Name, c.out.RESP3 = name, resp3

	w := c.out
	w.Map(7)
	w.Strings("server", "redis", "version", stats.RedisVersion, "proto")
	if resp3 {
		w.Int(3)
	} else {
		w.Int(2)
	}
	w.String("id")
	w.Int64(c.client.ID)
	w.Strings("mode", "standalone", "role", "master", "modules")
	w.Array(0)
	return nil
}

func wait(c *session, args [][]byte) error {
	pause := c.pause
	if c.inExec {
		pause = nil
	}
	return c.server.waiters.Wait(c.server.node, pause, c.out, args)
}

func serverTime(c *session, _ [][]byte) error {
	now := time.Now()
	c.out.Array(2)
	c.out.Strings(strconv.FormatInt(now.Unix(), 10), strconv.Itoa(now.Nanosecond()/1000))
	return nil
}

func role(c *session, _ [][]byte) error {
	c.out.Array(3)
	c.out.String("master")
	c.out.Int64(int64(c.server.node.Status().AppliedIndex))
	c.out.Array(0)
	return nil
}

// clusterCommand answers all else as a single Redis does, or clients would take this for Redis Cluster.
func clusterCommand(c *session, args [][]byte) error {
	if !command.Is(args[0], "keyslot") {
		return errors.New("ERR This instance has cluster support disabled")
	} else if len(args) != 2 {
		return command.ArityError("cluster|keyslot")
	}
	c.out.Int(c.server.router.Slot(c.db, args[1]))
	return nil
}

func functionFlush(c *session, args [][]byte) error {
	if len(args) > 2 {
		return fmt.Errorf("ERR unknown subcommand or wrong number of arguments for '%s'. Try FUNCTION HELP.", args[0])
	}
	if len(args) == 2 && !command.Is(args[1], "sync") && !command.Is(args[1], "async") {
		return errors.New("ERR FUNCTION FLUSH only supports SYNC|ASYNC option")
	}
	return c.ok()
}

func clientInfo(c *session, args [][]byte) error {
	c.publish()
	return c.client.Info(c.out, args)
}

func clientList(c *session, args [][]byte) error {
	c.publish()
	return c.server.clients.List(c.out, args)
}

func clientKill(c *session, args [][]byte) error {
	return c.server.clients.Kill(c.client, c.out, args)
}

func subscribe(kind pubsub.Kind) handlerFunc {
	return func(c *session, names [][]byte) error {
		c.subscriptions.Subscribe(kind, names)
		return commitSubscriptions(c)
	}
}

func unsubscribe(kind pubsub.Kind) handlerFunc {
	return func(c *session, names [][]byte) error {
		c.subscriptions.Unsubscribe(kind, names)
		return commitSubscriptions(c)
	}
}

func commitSubscriptions(c *session) error {
	if c.inExec { // the reply is part of EXEC's, which messages follow
		c.subscriptions.CommitNow()
		return nil
	}
	c.subscriptions.Commit(c.pipeline.Cut(nil)) // which takes no reply slot, so CLIENT REPLY does not mute it
	return errAnswered
}
