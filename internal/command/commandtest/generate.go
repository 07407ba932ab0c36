// Package commandtest makes up commands from their syntax, mostly valid ones.
package commandtest

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"

	"github.com/zraft/zraft/internal/command"
)

// A Generator draws commands over a small keyspace, so that they meet.
type Generator struct {
	Rand    *rand.Rand
	Members int // how many different members to use

	cmd *command.Spec
	lex bool // the command at hand takes lexical ranges
}

// Keys by the group of commands that mostly uses them. The members of "lex"
// keep one score, as lexical ranges require.
var keys = map[string][]string{
	"sorted-set":  {"z1", "z2", "z3", "z4"},
	"leaderboard": {"b1", "b2", "z1"},
	"string":      {"s1", "s2"},
	"hash":        {"h1", "h2"},
	"set":         {"t1", "t2"},
	"list":        {"l1", "l2", "l3"},
	"stream":      {"x1", "x2"},
	"":            {"l1", "x1", "z1", "z3", "z4", "s1", "h1", "t1", "t2", "b1", "other", ""},
}

var oddities = []string{
	"", " ", "x", "0", "-0", "-1", "1.5", "+1", "01", "1e3", "0x10", "inf", "-inf", "nan", "1e999", "(", "(1", "[", "-", "+", "*",
	"9223372036854775807", "-9223372036854775808", "9223372036854775808", "a\r\nb", "\xff\xfe",
	"NX", "LIMIT", "COUNT", "WITHSCORES", "WEIGHTS", "REV", "MIN",
}

func (g *Generator) pick(options ...string) string { return options[g.Rand.IntN(len(options))] }

func (g *Generator) between(lo, hi int) string { return strconv.Itoa(lo + g.Rand.IntN(hi-lo+1)) }

// Member returns one of the members in use.
func (g *Generator) Member() string { return g.pick("m", "m", "") + g.between(0, g.Members/2) }

// Score returns a score that often ties with others.
func (g *Generator) Score() string {
	switch g.Rand.IntN(20) {
	case 0:
		return g.pick("inf", "-inf", "0.1", "1e17", "1e300", "-2.5e-7")
	case 1, 2, 3:
		return g.between(-40, 40) + g.pick(".5", ".25", ".1")
	}
	return g.between(-5, g.Members/8+5)
}

// Command returns the words of a command. About one in eight is then damaged.
func (g *Generator) Command(cmd *command.Spec) []string {
	g.cmd = cmd
	g.lex = strings.Contains(cmd.Name, "lex") || strings.Contains(cmd.Syntax, "BYLEX") && g.Rand.IntN(4) == 0
	name := strings.Split(cmd.Name, "|")
	args := g.sequence(command.ParseSyntax(cmd.Syntax), new(int))
	if g.Rand.IntN(8) == 0 {
		i := g.Rand.IntN(len(args) + 1)
		end := min(i+g.Rand.IntN(2), len(args))
		args = slices.Replace(args, i, end, []string{g.pick(oddities...)}[:g.Rand.IntN(2)]...)
	}
	return append(name, args...)
}

// sequence draws arguments. Counted is how many keys an earlier argument announced.
func (g *Generator) sequence(args []command.Argument, counted *int) (words []string) {
	for _, arg := range args {
		if g.lex && arg.Type == "oneof" && arg.Arguments[0].Token == "BYSCORE" {
			words = append(words, "BYLEX")
			continue
		}
		if arg.Optional && g.Rand.IntN(3) > 0 {
			continue
		}
		if arg.Token != "" {
			words = append(words, g.pick(arg.Token, strings.ToLower(arg.Token)))
		}
		times := 1
		if arg.Multiple {
			if times = *counted; times == 0 {
				times += 1 + g.Rand.IntN(4)
			}
			if g.cmd.Keys.After != "" {
				*counted = times
			}
		}
		for range times {
			switch {
			case arg.Type == "pure-token":
			case arg.Type == "oneof":
				i := g.Rand.IntN(len(arg.Arguments))
				words = append(words, g.sequence(arg.Arguments[i:i+1], counted)...)
			case arg.Type == "block":
				words = append(words, g.sequence(arg.Arguments, counted)...)
			case strings.HasPrefix(arg.Name, "num"):
				*counted = 1 + g.Rand.IntN(3)
				words = append(words, strconv.Itoa(*counted))
			default:
				words = append(words, g.value(arg))
			}
		}
	}
	return words
}

func (g *Generator) value(arg command.Argument) string {
	switch {
	case arg.Type == "key" && g.lex && arg.Name != "destination":
		return g.pick("lex", "lex", "lex", "lex", "h1", "missing")
	case arg.Type == "key" && keys[g.cmd.Group] != nil && g.Rand.IntN(6) > 0:
		return g.pick(keys[g.cmd.Group]...)
	case arg.Type == "key":
		return g.pick(keys[""]...)
	}
	switch name := arg.Name; {
	case g.cmd.Group == "stream" && slices.Contains([]string{"id", "start", "end", "threshold"}, name):
		id := g.between(0, g.Members/4)
		return g.pick(id, id, id+"-1", id+"-1", id+"-*", "("+id, "-", "+", "$")
	case name == "script":
		return g.Script()
	}
	switch arg.Name {
	case "member", "field", "element", "pivot":
		return g.Member()
	case "score", "weight":
		return g.Score()
	case "min", "max", "start", "stop":
		return g.bound()
	case "increment", "decrement", "value":
		return g.pick(g.between(-9, 9), g.between(-9, 9), g.Score())
	case "seconds", "milliseconds":
		if g.cmd.Group == "leaderboard" {
			return g.pick("30", "500")
		}
		return g.pick("-1", "0", "9000000", "900000000")
	case "unix-time-seconds", "unix-time-milliseconds":
		return g.pick("1", "4102444800000", "4102444801000")
	case "pattern":
		return g.pick("*", "m1*", "?[1-3]", "*[^0]", "z\\1")
	case "name":
		return g.pick("fr", "de", "pc")
	case "cursor":
		return "0"
	case "type":
		return g.pick("zset", "string", "HASH", "list")
	}
	return g.between(-1, 5)
}

// Script returns a script that calls a command on data, and stores what that replies.
func (g *Generator) Script() string {
	commands := slices.DeleteFunc(command.All(), func(cmd *command.Spec) bool {
		return !cmd.Has(command.Read|command.Write) || cmd.Has(command.Scripted) || strings.HasPrefix(cmd.Name, "flush")
	})
	inner := Generator{Rand: g.Rand, Members: g.Members}
	return "local r = " + Call(inner.Command(commands[g.Rand.IntN(len(commands))])) +
		" redis.pcall('append', 'seen', redis.sha1hex(cmsgpack.pack(r, math.random(99), redis.call('time'))):sub(1, 4)) return r"
}

// Call returns a command as a script calls it.
func Call(words []string) string {
	quoted := make([]string, len(words))
	for i, word := range words {
		for _, c := range []byte(word) {
			if c < ' ' || c > '~' || c == '\\' || c == '"' {
				quoted[i] += fmt.Sprintf("\\%03d", c)
			} else {
				quoted[i] += string(c)
			}
		}
	}
	return `redis.pcall("` + strings.Join(quoted, `", "`) + `")`
}

func (g *Generator) bound() string {
	switch {
	case g.lex:
		return g.pick("-", "+", "["+g.Member(), "["+g.Member(), "("+g.Member(), "("+g.Member())
	case strings.Contains(g.cmd.Name, "score"), g.cmd.Name == "zcount", g.Rand.IntN(8) == 0:
		return g.pick("", "(") + g.Score()
	}
	return g.pick(g.between(-4, 4), g.between(-g.Members/4, g.Members/4))
}
