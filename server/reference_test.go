package server

import (
	"flag"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/zraft/zraft/internal/command"
)

var update = flag.Bool("update", false, "rewrite docs/commands.md")

const referenceIntro = `# Commands

<!-- Generated from the command table by "make docs". -->

Every node accepts every command. Replies are those of Redis 7.4, apart from a few
[differences](compatibility.md). The commands that begin with LB are explained, with examples, under
[Leaderboards](leaderboards.md).

Each command is of one of three kinds:

- A **write** goes through the Raft log, and is answered once a majority has it on disk.
- A **read** is linearizable: it sees every write that was acknowledged before it began.
- A **node** command is handled by the node that the client is connected to.
`

var groupTitles = map[string]string{
	"sorted-set": "Sorted sets", "leaderboard": "Leaderboards", "string": "Strings", "hash": "Hashes", "set": "Sets",
	"list": "Lists", "stream": "Streams", "pubsub": "Pub/sub", "scripting": "Scripts",
	"generic": "Keys", "transactions": "Transactions", "connection": "Connections", "server": "Server",
}

func reference() string {
	page, group := []byte(referenceIntro), ""
	for _, parent := range command.All() {
		if parent.Group != group {
			group = parent.Group
			page = fmt.Appendf(page, "\n## %s\n\n| Command | Kind | What it does |\n|---|---|---|\n", groupTitles[group])
		}
		for _, cmd := range append([]*command.Spec{parent}, parent.Subcommands...) {
			if len(cmd.Subcommands) > 0 && !cmd.Accepts(1) {
				continue
			}
			kind := "node"
			if cmd.Has(command.Write) {
				kind = "write"
			} else if cmd.Has(command.Read) {
				kind = "read"
			}
			usage := strings.TrimSpace(strings.ToUpper(strings.ReplaceAll(cmd.Name, "|", " ")) + " " + cmd.Syntax)
			page = fmt.Appendf(page, "| `%s` | %s | %s |\n", strings.ReplaceAll(usage, "|", `\|`), kind, cmd.Summary)
		}
	}
	return string(page)
}

func TestCommandReference(t *testing.T) {
	const path = "../docs/commands.md"
	if *update {
		if err := os.WriteFile(path, []byte(reference()), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	if page, err := os.ReadFile(path); err != nil || string(page) != reference() {
		t.Errorf(`%s is out of date; run "make docs" (%v)`, path, err)
	}
}
