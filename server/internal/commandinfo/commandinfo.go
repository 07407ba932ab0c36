// Package commandinfo answers COMMAND, and the HELP of each command that has subcommands.
//
// It has no state. Every answer is derived from the registry of package command, which
// dispatch uses too, so the two cannot disagree.
package commandinfo

import (
	"errors"
	"slices"
	"strings"

	"github.com/zraft/zraft/fsm"
	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/internal/glob"
	"github.com/zraft/zraft/internal/resp"
)

// All returns the commands and their subcommands.
func All() []*command.Spec {
	var all []*command.Spec
	for _, cmd := range fsm.Commands() {
		all = append(append(all, cmd), cmd.Subcommands...)
	}
	return all
}

// namedCommands returns the command for each name, or nil for an unknown one.
// With no names, it returns every command.
func namedCommands(args [][]byte) []*command.Spec {
	if len(args) < 2 {
		return fsm.Commands()
	}
	all, named := All(), make([]*command.Spec, len(args)-1)
	for i, name := range args[1:] {
		if j := slices.IndexFunc(all, func(cmd *command.Spec) bool { return command.Is(name, cmd.Name) }); j >= 0 {
			named[i] = all[j]
		}
	}
	return named
}

// Count answers COMMAND COUNT.
func Count(w *resp.Writer, _ [][]byte) error {
	w.Int(len(fsm.Commands()))
	return nil
}

// Info answers COMMAND and COMMAND INFO.
func Info(w *resp.Writer, args [][]byte) error {
	writeCommandInfo(w, namedCommands(args))
	return nil
}

func writeCommandInfo(w *resp.Writer, commands []*command.Spec) {
	w.Array(len(commands))
	for _, cmd := range commands {
		if cmd == nil {
			w.Null()
			continue
		}
		w.Array(10)
		w.String(cmd.Name)
		w.Int(cmd.Arity)
		writeStatusSet(w, flagNames(cmd))
		w.Int(cmd.Keys.First)
		w.Int(cmd.Keys.Last)
		w.Int(cmd.Keys.Step)
		writeStatusSet(w, categories(cmd))
		w.Set(0) // tips, which are for Redis Cluster's clients
		writeKeySpecs(w, cmd)
		writeCommandInfo(w, cmd.Subcommands)
	}
}

func writeStatusSet(w *resp.Writer, names []string) {
	w.Set(len(names))
	for _, name := range names {
		w.Status(name)
	}
}

// A label is a flag or a category that a reply may list.
type label struct {
	name    string
	applies bool
}

func applicable(labels ...label) (names []string) {
	for _, l := range labels {
		if l.applies {
			names = append(names, l.name)
		}
	}
	return names
}

// onData reports whether Redis would call a command a read or a write.
func onData(cmd *command.Spec) bool {
	return cmd.Group != "transactions" && cmd.Group != "pubsub" && cmd.Group != "scripting"
}

func readsData(cmd *command.Spec) bool {
	return cmd.Has(command.Read) && (onData(cmd) || cmd.Has(command.Scripted))
}

func writesData(cmd *command.Spec) bool { return cmd.Has(command.Write) && onData(cmd) }

func flagNames(cmd *command.Spec) []string {
	return applicable(
		label{"write", writesData(cmd)}, label{"readonly", readsData(cmd)}, label{"denyoom", cmd.Has(command.Grows)},
		label{"admin", cmd.Has(command.Admin)}, label{"blocking", cmd.Has(command.Blocking)}, label{"fast", cmd.Has(command.Fast)},
		label{"no_auth", cmd.Has(command.NoAuth)}, label{"no_multi", cmd.Has(command.NoMulti)}, label{"movablekeys", cmd.Keys.Counted > 0 || cmd.Keys.After != ""})
}

func categories(cmd *command.Spec) []string {
	return applicable(
		label{"@keyspace", cmd.Group == "generic"}, label{"@read", readsData(cmd)}, label{"@write", writesData(cmd)},
		label{"@set", cmd.Group == "set"}, label{"@sortedset", cmd.Group == "sorted-set"},
		label{"@list", cmd.Group == "list"}, label{"@stream", cmd.Group == "stream"},
		label{"@pubsub", cmd.Group == "pubsub"}, label{"@scripting", cmd.Group == "scripting"},
		label{"@hash", cmd.Group == "hash"}, label{"@string", cmd.Group == "string"}, label{"@admin", cmd.Has(command.Admin)},
		label{"@fast", cmd.Has(command.Fast)}, label{"@slow", !cmd.Has(command.Fast)}, label{"@blocking", cmd.Has(command.Blocking)},
		label{"@connection", cmd.Group == "connection"}, label{"@transaction", cmd.Group == "transactions"})
}

func writeKeySpecs(w *resp.Writer, cmd *command.Spec) {
	write := func(index int, kind string, names []string, values ...int) {
		w.Map(3)
		w.String("flags")
		writeStatusSet(w, applicable(label{"RW", cmd.Has(command.Write)}, label{"RO", cmd.Has(command.Read)}))
		w.String("begin_search")
		w.Map(2)
		w.Strings("type", "index", "spec")
		w.Map(1)
		w.String("index")
		w.Int(index)
		w.String("find_keys")
		w.Map(2)
		w.Strings("type", kind, "spec")
		w.Map(len(names))
		for i, name := range names {
			w.String(name)
			w.Int(values[i])
		}
	}
	k := cmd.Keys
	w.Set(min(k.First, 1) + min(k.Counted, 1))
	if k.First > 0 {
		last := k.Last
		if last > 0 {
			last -= k.First
		}
		write(k.First, "range", []string{"lastkey", "keystep", "limit"}, last, k.Step, 0)
	}
	if k.Counted > 0 {
		write(k.Counted, "keynum", []string{"keynumidx", "firstkey", "keystep"}, 0, 1, 1)
	}
}

// Docs answers COMMAND DOCS.
func Docs(w *resp.Writer, args [][]byte) error {
	writeCommandDocs(w, slices.DeleteFunc(namedCommands(args), func(cmd *command.Spec) bool { return cmd == nil }))
	return nil
}

func writeCommandDocs(w *resp.Writer, commands []*command.Spec) {
	w.Map(len(commands))
	for _, cmd := range commands {
		w.String(cmd.Name)
		w.Map(2 + min(len(cmd.Syntax), 1) + min(len(cmd.Subcommands), 1))
		w.Strings("summary", cmd.Summary, "group", cmd.Group)
		if cmd.Syntax != "" {
			w.String("arguments")
			writeArguments(w, command.ParseSyntax(cmd.Syntax))
		}
		if len(cmd.Subcommands) > 0 {
			w.String("subcommands")
			writeCommandDocs(w, cmd.Subcommands)
		}
	}
}

func writeArguments(w *resp.Writer, args []command.Argument) {
	w.Array(len(args))
	for _, arg := range args {
		flags := applicable(label{"optional", arg.Optional}, label{"multiple", arg.Multiple})
		w.Map(2 + min(len(arg.Token), 1) + min(len(flags), 1) + min(len(arg.Arguments), 1))
		w.Strings("name", arg.Name, "type", arg.Type)
		if arg.Token != "" {
			w.Strings("token", arg.Token)
		}
		if len(flags) > 0 {
			w.String("flags")
			writeStatusSet(w, flags)
		}
		if len(arg.Arguments) > 0 {
			w.String("arguments")
			writeArguments(w, arg.Arguments)
		}
	}
}

// List answers COMMAND LIST.
func List(w *resp.Writer, args [][]byte) error {
	keep := func(*command.Spec) bool { return true }
	var pattern *glob.Pattern
	switch {
	case len(args) == 1:
	case len(args) != 4 || !command.Is(args[1], "filterby"):
		return command.ErrSyntax
	case command.Is(args[2], "module"):
		keep = func(*command.Spec) bool { return false }
	case command.Is(args[2], "aclcat"):
		category := "@" + strings.ToLower(string(args[3]))
		keep = func(cmd *command.Spec) bool { return slices.Contains(categories(cmd), category) }
	case command.Is(args[2], "pattern"):
		pattern = glob.New(command.AppendLower(nil, args[3]))
	default:
		return command.ErrSyntax
	}
	var names []string
	for _, cmd := range All() {
		if keep(cmd) && pattern.Match([]byte(cmd.Name)) {
			names = append(names, cmd.Name)
		}
	}
	if err := pattern.Err(); err != nil {
		return err
	}
	w.Array(len(names))
	w.Strings(names...)
	return nil
}

// GetKeys answers COMMAND GETKEYS.
func GetKeys(w *resp.Writer, args [][]byte) error {
	cmd, err := fsm.Lookup(args[1:])
	switch {
	case cmd == nil:
		return errors.New("ERR Invalid command specified")
	case cmd.Keys == command.Keys{}:
		return errors.New("ERR The command has no key arguments")
	case err != nil:
		return errors.New("ERR Invalid number of arguments specified for command")
	}
	keys, ok := cmd.Keys.Of(args[1:])
	if !ok {
		return errors.New("ERR Invalid arguments specified for command")
	}
	w.Array(len(keys))
	for _, key := range keys {
		w.Bulk(key)
	}
	return nil
}

// Help returns the function that answers HELP for a command with subcommands.
func Help(parent *command.Spec) func(*resp.Writer, [][]byte) error {
	return func(w *resp.Writer, _ [][]byte) error {
		w.Array(1 + 2*len(parent.Subcommands))
		w.Status(strings.ToUpper(parent.Name) + " <subcommand> [<arg> [value] [opt] ...]. Subcommands are:")
		for _, sub := range parent.Subcommands {
			_, name, _ := strings.Cut(sub.Name, "|")
			w.Status(strings.TrimSpace(strings.ToUpper(name) + " " + sub.Syntax))
			w.Status("    " + sub.Summary)
		}
		return nil
	}
}
