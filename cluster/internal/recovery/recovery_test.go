package recovery

import (
	"bytes"
	"fmt"
	"os"
	"reflect"
	"strings"
	"testing"

	"github.com/hashicorp/raft"

	"github.com/zraft/zraft/cluster/internal/entry"
	"github.com/zraft/zraft/cluster/internal/shardmap"
	"github.com/zraft/zraft/cluster/internal/status"
	"github.com/zraft/zraft/cluster/internal/store"
	"github.com/zraft/zraft/internal/host"
)

// The indexes of a survivor's log, which is all of term 1.
const (
	membersAt = iota + 1
	batchAt
	splitAt
)

var twoShards = shardmap.Shards{{Generation: shardmap.Generation{Number: 4, Cluster: "old"}}, {First: 100, Cluster: "new shard"}}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// survivor returns the data directory of a stopped node of the cluster "old". One of level 1 has
// no journal, and so is quicker to make.
func survivor(t *testing.T, level uint8, place shardmap.Place) (dir string) {
	dir = t.TempDir()
	data, err := store.Open(dir, host.Host{}, func(err error) { t.Error(err) })
	must(t, err)
	members := raft.Configuration{Servers: []raft.Server{
		{ID: data.Stable.Identity().Node, Address: "a"}, {ID: "b", Address: "b"}, {ID: "c", Address: "c", Suffrage: raft.Nonvoter},
	}}
	must(t, data.EnterCluster("old", members, level, place))
	split := shardmap.Record{Version: 1, Split: &shardmap.Split{Cluster: "new shard"}}
	must(t, data.Log.StoreLogs([]*raft.Log{
		{Index: batchAt, Term: 1, Data: entry.Entry{Level: 3, Kind: entry.Batch, Origin: 8, Sequence: 9, Payload: []byte("commands")}.Encode()},
		{Index: splitAt, Term: 1, Data: entry.Entry{Level: 3, Kind: entry.Record, Payload: split.Encode()}.Encode()},
	}))
	must(t, data.Close())
	return dir
}

// contents are what a data directory holds.
type contents struct {
	store.Identity
	members []raft.Server
	log     map[uint64][]byte
}

func read(t *testing.T, dir string) contents {
	data, err := store.OpenExisting(dir, host.Host{})
	must(t, err)
	c := contents{data.Stable.Identity(), data.Members(), map[uint64][]byte{}}
	for index, l := uint64(1), new(raft.Log); data.Log.GetLog(index, l) == nil; index++ {
		c.log[index] = bytes.Clone(l.Data)
	}
	must(t, data.Close())
	return c
}

func TestASurvivorBecomesTheOnlyVoterOfACandidateWithANewIDAndTheWholeLog(t *testing.T) {
	t.Parallel()
	dir := survivor(t, 3, shardmap.Place{Shards: twoShards})
	before := read(t, dir)
	r, _, err := Recover(dir, Options{})
	must(t, err)
	first := read(t, dir)
	if r != (Recovery{Cluster: "old", LastIndex: splitAt}) || first.Cluster == "old" || len(first.members) != 1 || first.members[0].ID != before.Node {
		t.Errorf("after %+v, it is of cluster %s with the members %v", r, first.Cluster, first.members)
	}
	for index, data := range before.log {
		if !bytes.Equal(first.log[index], data) {
			t.Errorf("entry %d has changed", index)
		}
	}
	want := shardmap.Takeover{Replaces: []string{"old"}, Follows: 4, Voters: []string{"a", "b"}, Others: []string{"c"}, LastTerm: 1, LastIndex: splitAt}
	if p := first.Place; !p.Candidate(first.Cluster) || p.RootID != "old" || !reflect.DeepEqual(*p.Takeover, want) {
		t.Errorf("its place is %+v, with the takeover %+v", p, p.Takeover)
	}

	// A candidate has served nothing, so a second recovery stands for the same group, with no longer a log.
	_, _, err = Recover(dir, Options{RiskSplitBrain: true})
	must(t, err)
	want.Replaces, want.Override = []string{"old", first.Cluster}, true
	if got := *read(t, dir).Place.Takeover; !reflect.DeepEqual(got, want) {
		t.Errorf("the second takeover is %+v, want %+v", got, want)
	}
}

func TestARefusedRecoveryChangesNothing(t *testing.T) {
	for why, c := range map[string]struct {
		place shardmap.Place
		skip  []uint64
	}{
		"yet to become a shard":   {place: shardmap.Place{AwaitingSplit: true}},
		"the middle of its split": {place: shardmap.Place{FoundingSplit: &shardmap.Split{Index: splitAt, Term: 1}}},
		"ends before the split":   {place: shardmap.Place{FoundingSplit: &shardmap.Split{Index: splitAt + 1, Term: 1}}},
		"holds no commands":       {skip: []uint64{batchAt, membersAt}},
		"there is no entry 9":     {skip: []uint64{batchAt, 9}},
	} {
		t.Run(why, func(t *testing.T) {
			t.Parallel()
			dir := survivor(t, 1, c.place)
			before := read(t, dir)
			if _, _, err := Recover(dir, Options{Skip: c.skip}); !strings.Contains(fmt.Sprint(err), why) {
				t.Errorf("got the error %v", err)
			}
			if after := read(t, dir); !reflect.DeepEqual(after, before) {
				t.Errorf("%+v has become %+v", before, after)
			}
		})
	}
}

func TestASkippedEntryIsEmptiedAndKeptInAFile(t *testing.T) {
	t.Parallel()
	dir := survivor(t, 1, shardmap.Place{Shards: twoShards})
	before := read(t, dir)
	_, skipped, err := Recover(dir, Options{Skip: []uint64{splitAt, batchAt, batchAt}})
	must(t, err)
	if len(skipped) != 2 || string(skipped[0].Ops) != "commands" || !skipped[1].Split {
		t.Fatalf("it has skipped %+v", skipped)
	}
	for _, s := range skipped {
		if kept, err := os.ReadFile(s.File); err != nil || !bytes.Equal(kept, before.log[s.Index]) {
			t.Errorf("the file of entry %d holds %q: %v", s.Index, kept, err)
		}
	}
	after := read(t, dir)
	if e, err := entry.Decode(after.log[batchAt]); err != nil || e.Kind != entry.Batch || e.Origin != 8 || e.Sequence != 9 || len(e.Payload) > 0 {
		t.Errorf("the batch must keep its name and lose its commands, and is %+v: %v", e, err)
	}
	if e, err := entry.Decode(after.log[splitAt]); err != nil || e.Kind != entry.Tick || len(after.Place.Shards) != 1 {
		t.Errorf("the split is %+v, and the shards are %v: %v", e, after.Place.Shards, err)
	}
}

func TestADetachedCopyKnowsNoOtherShardAndNamesItsOpenSplit(t *testing.T) {
	t.Parallel()
	dir := survivor(t, 3, shardmap.Place{RootID: "root", Shards: twoShards, AwaitingSplit: true})
	r, _, err := Recover(dir, Options{Detach: true})
	must(t, err)
	if p := read(t, dir).Place; r.OpenSplit != splitAt || p.RootID == "root" || !reflect.DeepEqual(p, shardmap.Place{RootID: p.RootID, Detached: true}) {
		t.Errorf("after %+v, its place is %+v", r, p)
	}
	if r, _, err = Recover(dir, Options{Detach: true, Skip: []uint64{splitAt}}); err != nil || r.OpenSplit != 0 {
		t.Errorf("with the split skipped: %+v, %v", r, err)
	}
}

func TestRecoveryIsAdvisedOnlyForTheBestSurvivorOfALostMajority(t *testing.T) {
	member := func(voter bool, term, index uint64) status.Member {
		return status.Member{Addr: "b", Voter: voter, Status: &status.Status{LastLogTerm: term, LastLogIndex: index}}
	}
	self, down := member(true, 2, 10), status.Member{Voter: true}
	for name, c := range map[string]struct {
		other     status.Member
		hasLeader bool
		takeover  status.Takeover
		want      string
	}{
		"it is alone":                     {other: down, want: "<nil>"},
		"a longer log of an earlier term": {other: member(false, 1, 20), want: "<nil>"},
		"a longer log":                    {other: member(false, 2, 11), want: "b has later writes"},
		"a log of a later term":           {other: member(false, 3, 9), want: "b has later writes"},
		"most voters run":                 {other: member(true, 2, 10), want: "nothing to recover from"},
		"there is a leader":               {other: down, hasLeader: true, want: "nothing to recover from"},
		"it is a candidate":               {other: down, takeover: status.TakeoverPending, want: "no further recovery"},
		"it was refused":                  {other: down, hasLeader: true, takeover: status.TakeoverRefused, want: "<nil>"},
	} {
		own := status.Status{Voters: 3, LastLogTerm: 2, LastLogIndex: 10, Takeover: c.takeover}
		err := Advise(own, func() ([]status.Member, bool) { return []status.Member{self, down, c.other}, c.hasLeader })
		if !strings.Contains(fmt.Sprint(err), c.want) {
			t.Errorf("%s: got %v, want %q", name, err, c.want)
		}
	}
}
