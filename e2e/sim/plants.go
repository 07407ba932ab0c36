package main

import (
	"fmt"
	"slices"
)

// A plant is a fault that is put into the product, to show that the simulator finds it.
type plant struct {
	name  string
	edits []edit
}

const (
	generationFile = "cluster/internal/shardmap/generation.go"
	foundingFile   = "cluster/internal/founding/shard.go"
	outboundFile   = "cluster/internal/engine/outbound.go"
)

// The first four are the faults that the release 7bb2553 had. Each of them takes out what has mended it.
var plants = []plant{
	{"recovered-copy-is-believed", []edit{
		{generationFile, "return p.Takeover != nil && (!p.Takeover.Won", "return false && (!p.Takeover.Won"},
		{generationFile, "return g.Number == 0 || g.Cluster == cluster", "return true"},
	}},
	{"survivor-keeps-slots-of-missed-split", []edit{
		{"cluster/internal/generation/records.go", "r.Map.Place().Shards.Keeps(owned) == owned {", "owned.Valid() {"},
	}},
	{"node-leaves-without-split-entry", []edit{
		{"cluster/internal/split/child.go", "if inLog(s) || hasLeader || parentIsDone {", "if inLog(s) || hasLeader || parentIsDone || !c.Views.Get().Known() {"},
		{"cluster/internal/recovery/recovery.go", "case p.FoundingSplit == nil ||", "case true ||"},
		{"cluster/internal/generation/records.go", "; owned.First != first {", "; false {"},
	}},
	{"refound-drops-last-copy", []edit{
		{foundingFile, "taken && parent.Split.Gives(lost.First) {", "false {"},
		{foundingFile, "c.leaders[lost.Parent]; parent.Split.Gives(lost.First) {", "c.leaders[lost.Parent]; false {"},
		{"cluster/internal/generation/claim.go", "c.Takeover.Empty() && record.Split.Gives(present.First) {", "false {"},
	}},

	{"journal-not-synced", []edit{
		{"cluster/internal/store/journal.go", `d.faults.At("journal.direct") == nil {`, "false {"},
		{"cluster/internal/store/journal.go", "err != nil || j.synced {", "true {"},
	}},
	{"directory-not-synced", []edit{{"cluster/internal/store/disk.go", "return d.syncDir(filepath.Dir(path))", "_ = filepath.Dir(path)\n\treturn nil"}}},
	{"snapshot-not-synced", []edit{{"cluster/internal/store/sink.go", "cmp.Or(k.file.Sync(), ", "cmp.Or("}}},
	{"leader-counts-unsynced-entry", []edit{{outboundFile, "err := t.Store.Log.Sync(last); err != nil {", "err := t.Store.Log.Sync(0); err != nil {"}}},
	{"log-goes-on-after-split", []edit{{"cluster/internal/engine/inbound.go", "if isLast == nil || len(req.Entries) == 0 {", "if true {"}}},
	{"slot-not-checked", []edit{{"fsm/shard.go", `fault.Sabotaged("ownership")`, `!fault.Sabotaged("ownership")`}}},
	{"batch-applied-twice", []edit{{"cluster/internal/replica/origins.go", `!faults.Sabotaged("deduplication")`, `faults.Sabotaged("deduplication")`}}},
	{"read-not-confirmed", []edit{{"cluster/internal/leader/leader.go", `if l.cfg.Faults.Sabotaged("confirmation") {`, "if true {"}}},
	{"read-before-its-index", []edit{{"cluster/internal/local/read.go", "s.AwaitIndex(v.Ctx, at.Index, b.Arrived())", "s.AwaitIndex(v.Ctx, at.Index-1, b.Arrived())"}}},
	{"rule-moves-keys", []edit{{"internal/placement/change.go", "shard.Misplaced(rules); found {", "shard.Misplaced(rules); false && found {"}}},
	{"one-shard-does-not-notice", []edit{{"fsm/placement.go", "state.Rules = state.Rules.Keep(need)", ""}}},
	{"snapshot-hides-messages", []edit{{"cluster/internal/replica/snapshot.go", "r.cfg.Published(img.index, nil)", ""}}},
}

func plantsNamed(name string) ([]plant, error) {
	var names []string
	for _, p := range plants {
		names = append(names, p.name)
	}
	if i := slices.Index(names, name); i >= 0 {
		return plants[i : i+1], nil
	} else if name == "all" {
		return plants, nil
	}
	return nil, fmt.Errorf("there is no fault %q to plant, but only %v", name, names)
}
