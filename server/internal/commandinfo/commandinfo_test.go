package commandinfo

import (
	"testing"

	"github.com/zraft/zraft/internal/command"
	"github.com/zraft/zraft/server/internal/servertest"
)

func TestCommand(t *testing.T) {
	servertest.Handlers{"info": Info, "docs": Docs, "list": List, "getkeys": GetKeys, "help": Help(command.Named("script"))}.Converse(t, `
> info ZADD nonsense
[["zadd" -4 [write denyoom fast] 1 1 1 [@write @sortedset @fast] [] [["flags" [RW] …]] []] nil]
> info script|load
[["script|load" 3 …]]
> docs get nonsense
["get" ["summary" "…" "group" "string" "arguments" [["name" "key" "type" "key"]]]]
> list filterby pattern ZPOP*
["zpopmax" "zpopmin"]
> list filterby aclcat blocking
["bzmpop" "bzpopmax" "bzpopmin" "blmove" …]
> list filterby module any
[]
> getkeys zunionstore out 2 a b
["out" "a" "b"]
> getkeys zunionstore out 3 a b
…Invalid arguments specified for command
> getkeys dbsize
…The command has no key arguments
> help
[SCRIPT <subcommand> … EXISTS …]
`)
}
