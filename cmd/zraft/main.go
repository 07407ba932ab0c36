// Command zraft runs and operates a cluster of replicated Redis sorted sets.
package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"runtime"
	"runtime/debug"
	"syscall"

	"github.com/alecthomas/kong"
)

// version is set by the Makefile.
var version string

type commands struct {
	Serve serveCommand `cmd:"" help:"Run one node. With no flags, it is a durable single node."`
	Dev   devCommand   `cmd:"" help:"Run a three-node cluster on this machine, to try zraft out."`

	Status   statusCommand   `cmd:"" group:"Operating" help:"Show the members, their roles, lag and versions."`
	Member   memberCommands  `cmd:"" group:"Operating" help:"Change the members."`
	Transfer transferCommand `cmd:"" group:"Operating" help:"Move leadership to another voter."`
	Snapshot snapshotCommand `cmd:"" group:"Operating" help:"Have one node take a snapshot and trim its log."`
	Verify   verifyCommand   `cmd:"" group:"Operating" help:"Check that all replicas hold the same data."`
	Recover  recoverCommand  `cmd:"" group:"Operating" help:"Carry on from one survivor, after a majority is lost for good or an entry stops every node."`

	Together togetherCommand `cmd:"" group:"Data" help:"Keep a database on one shard, where every command works, or list those that are."`
	Backup   backupCommand   `cmd:"" group:"Data" help:"Save all data, each shard as of one moment, while writes go on."`
	Restore  restoreCommand  `cmd:"" group:"Data" help:"Replace all data with a backup, or bring back some keys."`
	Import   importCommand   `cmd:"" group:"Data" help:"Copy keys from a live Redis, or members and scores from CSV."`
	Export   exportCommand   `cmd:"" group:"Data" help:"Write one key's members and scores as CSV."`

	Version versionCommand `cmd:"" help:"Print the version."`
}

const description = `Redis sorted sets that survive losing a machine.

Start with "zraft dev", then point redis-cli or any Redis client at any node.
Every flag can also be given as a variable: --data-dir is ZRAFT_DATA_DIR.`

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(ctx, stop) // a second signal ends the process at once, but see outlastSignals

	parser := newParser(new(commands), kong.BindTo(ctx, (*context.Context)(nil)))
	selected, err := parser.Parse(respell(os.Args[1:]))
	parser.FatalIfErrorf(err)
	parser.FatalIfErrorf(selected.Run())
}

// respell takes the usual ways of asking for help or the version.
func respell(args []string) []string {
	switch {
	case len(args) == 0:
		return []string{"--help"}
	case args[0] == "help":
		return append(args[1:], "--help")
	case args[0] == "--version", args[0] == "-v", args[0] == "-V":
		return []string{"version"}
	}
	return args
}

func newParser(cli *commands, options ...kong.Option) *kong.Kong {
	return kong.Must(cli, append(options,
		kong.Name("zraft"), kong.Description(description), kong.DefaultEnvars("ZRAFT"),
		kong.ConfigureHelp(kong.HelpOptions{Compact: true, WrapUpperBound: 120}))...)
}

type versionCommand struct{}

func (versionCommand) Run() error {
	_, err := fmt.Printf("zraft %s (%s, %s/%s)\n", buildVersion(), runtime.Version(), runtime.GOOS, runtime.GOARCH)
	return err
}

func buildVersion() string {
	if version != "" {
		return version
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" && info.Main.Version != "(devel)" {
		return info.Main.Version
	}
	return "(unversioned)"
}
