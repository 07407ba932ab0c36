package access

import (
	"fmt"
	"strings"
	"testing"

	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/server/internal/servertest"
)

func TestSigningIn(t *testing.T) {
	passwords := Passwords{Full: "new", Previous: "old", ReadOnly: "reader"}
	c := NewChecker(func() Passwords { return passwords })
	for line, want := range map[string]Level{
		"new": Full, "old": Full, "default new": Full, "reader": ReadOnly, "ne": None, `""`: None, "admin new": None, "default new new": None,
	} {
		if got, err := c.SignIn(servertest.Args(line)); got != want || (err == nil) != (want != None) {
			t.Errorf("AUTH %s gives %v, %v; want %v", line, got, err, want)
		}
	}
	if passwords = (Passwords{}); c.Grants("") != None || c.Grants("new") != None {
		t.Error("a node that has lost its passwords lets clients in")
	}
}

func TestWithoutAPasswordEveryoneHasFullAccess(t *testing.T) {
	c := NewChecker(func() Passwords { return Passwords{ReadOnly: "reader"} })
	if level, err := c.SignIn(servertest.Args("default anything")); level != Full || err != nil || c.Grants("reader") != Full {
		t.Errorf("got %v, %v", level, err)
	}
	if _, err := c.SignIn(servertest.Args("anything")); err == nil {
		t.Error("AUTH with a password alone does not say that none is set")
	}
}

func TestWhatEachLevelPermits(t *testing.T) {
	for _, c := range []struct {
		level      Level
		line, want string
	}{
		{None, "GET k", "NOAUTH"}, {Full, "SET k v", "<nil>"},
		{ReadOnly, "GET k", "<nil>"}, {ReadOnly, "SET k v", "NOPERM"}, {ReadOnly, "EVAL script 0", "<nil>"}, {ReadOnly, "SCRIPT FLUSH", "NOPERM"},
	} {
		args := servertest.Args(c.line)
		cmd, _ := fsm.Lookup(args)
		if cmd, args = ReadOnlyForm(cmd, args); cmd.Name == "eval_ro" && string(args[0]) != cmd.Name {
			t.Errorf("%s would run as %s", c.line, args)
		}
		if got := fmt.Sprint(c.level.Permits(cmd)); !strings.HasPrefix(got, c.want) {
			t.Errorf("%s at level %d gives %s, want %s", c.line, c.level, got, c.want)
		}
	}
}
