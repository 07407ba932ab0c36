package engine

import (
	"errors"
	"io"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"
)

// A bare is hashicorp/raft alone, as voter "a" of "a" and "b". The test plays "b".
type bare struct {
	*raft.Raft
	raft.InmemTransport
	t       *testing.T
	inbound chan raft.RPC
	store   *spyStore
	machine spyMachine
	// onAppend answers the leader's requests. It succeeds at once unless it is set.
	onAppend atomic.Pointer[func(*raft.AppendEntriesRequest)]
	votes    atomic.Bool // "b" grants its vote
}

// A hold makes callers wait while it is locked.
type hold struct{ sync.RWMutex }

func (h *hold) pass() {
	h.RLock()
	defer h.RUnlock()
}

type spyStore struct {
	*raft.InmemStore
	hold
	storing atomic.Int32
	keys    chan string
}

func (s *spyStore) StoreLogs(logs []*raft.Log) error {
	s.storing.Add(1)
	defer s.storing.Add(-1)
	s.pass()
	return s.InmemStore.StoreLogs(logs)
}

func (s *spyStore) Set(key, value []byte) error {
	s.keys <- string(key)
	return s.InmemStore.Set(key, value)
}

func (s *spyStore) SetUint64(key []byte, value uint64) error {
	s.keys <- string(key)
	return s.InmemStore.SetUint64(key, value)
}

type spyMachine struct {
	raft.MockFSM
	hold
}

func (m *spyMachine) Apply(l *raft.Log) any {
	m.pass()
	return m.MockFSM.Apply(l)
}

func (b *bare) Consumer() <-chan raft.RPC          { return b.inbound }
func (b *bare) LocalAddr() raft.ServerAddress      { return "a" }
func (b *bare) SetHeartbeatHandler(func(raft.RPC)) {}
func (b *bare) Close() error                       { return nil }

func (b *bare) AppendEntriesPipeline(raft.ServerID, raft.ServerAddress) (raft.AppendPipeline, error) {
	return nil, raft.ErrPipelineReplicationNotSupported
}

func (b *bare) AppendEntries(_ raft.ServerID, _ raft.ServerAddress, req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error {
	if f := b.onAppend.Load(); f != nil {
		(*f)(req)
	}
	resp.Term, resp.Success = req.Term, true
	return nil
}

func (b *bare) RequestVote(_ raft.ServerID, _ raft.ServerAddress, req *raft.RequestVoteRequest, resp *raft.RequestVoteResponse) error {
	resp.Term, resp.Granted = req.Term, b.votes.Load()
	return nil
}

func (b *bare) RequestPreVote(_ raft.ServerID, _ raft.ServerAddress, req *raft.RequestPreVoteRequest, resp *raft.RequestPreVoteResponse) error {
	resp.Term, resp.Granted = req.Term-1, b.votes.Load()
	return nil
}

// startBare's timeouts are so long that only the test begins an election.
func startBare(t *testing.T, timeout time.Duration) *bare {
	t.Parallel()
	b := &bare{t: t, inbound: make(chan raft.RPC), store: &spyStore{InmemStore: raft.NewInmemStore(), keys: make(chan string, 1000)}}
	conf, snapshots := configuration("a", timeout), raft.NewInmemSnapshotStore()
	conf.Logger = hclog.New(&hclog.LoggerOptions{Output: io.Discard})
	members := raft.Configuration{Servers: []raft.Server{{ID: "a", Address: "a"}, {ID: "b", Address: "b"}}}
	err := raft.BootstrapCluster(conf, b.store, b.store, snapshots, b, members)
	if err == nil {
		b.Raft, err = raft.NewRaft(conf, &b.machine, b.store, b.store, snapshots, b)
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = b.Shutdown().Error() })
	return b
}

func (b *bare) until(what string, condition func() bool) {
	b.t.Helper()
	for deadline := time.Now().Add(20 * time.Second); !condition(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			b.t.Fatal("raft no longer does this: " + what)
		}
	}
}

func (b *bare) assume(what string, holds bool) {
	b.t.Helper()
	if !holds {
		b.t.Error("raft no longer does this: " + what)
	}
}

func ask[Response, Request any](b *bare, req *Request) *Response {
	responses := make(chan raft.RPCResponse, 1)
	b.inbound <- raft.RPC{Command: req, RespChan: responses}
	return (<-responses).Response.(*Response)
}

func (b *bare) append(prev, commit uint64, indexes ...uint64) bool {
	req := &raft.AppendEntriesRequest{RPCHeader: header, Term: 1, PrevLogEntry: prev, PrevLogTerm: min(prev, 1), LeaderCommitIndex: commit}
	for _, index := range indexes {
		req.Entries = append(req.Entries, &raft.Log{Index: index, Term: 1})
	}
	return ask[raft.AppendEntriesResponse](b, req).Success
}

func (b *bare) lead() {
	b.votes.Store(true)
	ask[raft.TimeoutNowResponse](b, &raft.TimeoutNowRequest{RPCHeader: header})
	b.until("a synthetic TimeoutNow makes a follower campaign at once", func() bool { return b.State() == raft.Leader && b.CommitIndex() == 2 })
}

func TestLoweringTheTimeoutBeginsAnElection(t *testing.T) {
	b := startBare(t, time.Hour)
	b.assume("it takes the new timeouts", skipFirstTimeout(b.Raft) == nil)
	b.until("it campaigns without waiting", func() bool { return b.State() == raft.Candidate })
	b.append(0, 0)
	b.assume("a synthetic heartbeat makes a candidate a follower", b.State() == raft.Follower)
}

func TestRaftGoesByARequestAsTheTransportLeavesIt(t *testing.T) {
	b := startBare(t, time.Hour)
	b.lead()
	var (
		slow hold
		mu   sync.Mutex
		sent []uint64
	)
	b.onAppend.Store(new(func(req *raft.AppendEntriesRequest) {
		if len(req.Entries) == 0 {
			return
		}
		slow.pass()
		if req.Entries = req.Entries[:1]; req.Entries[0].Index == 3 { // topped up, where the others are cut
			req.Entries = append(req.Entries, new(raft.Log))
			_ = b.store.GetLog(4, req.Entries[1])
		}
		mu.Lock()
		defer mu.Unlock()
		sent = append(sent, req.Entries[0].Index)
	}))
	slow.Lock()
	var last raft.Future
	for range 4 {
		last = b.Apply(nil, 0)
	}
	b.until("it stores entries before a follower answers", func() bool { return b.LastIndex() == 6 })
	b.assume("among two voters, it commits nothing without an answer", b.CommitIndex() == 2)
	slow.Unlock()
	b.assume("it commits what was answered", last.Error() == nil)
	mu.Lock()
	defer mu.Unlock()
	b.assume("it goes on after the last entry in the changed request", slices.Equal(sent, []uint64{3, 5, 6}))
}

func TestAHeartbeatIsAnEmptyRequestAfterNothing(t *testing.T) {
	b := startBare(t, 500*time.Millisecond)
	var seen atomic.Bool
	b.onAppend.Store(new(func(req *raft.AppendEntriesRequest) {
		if req.PrevLogEntry == 0 && len(req.Entries) == 0 {
			seen.Store(true)
		}
	}))
	b.votes.Store(true)
	b.until("a leader sends such requests", seen.Load)
}

func TestAFollowerTakesAnyCommitIndexOnTrust(t *testing.T) {
	b := startBare(t, time.Hour)
	b.assume("it checks no entry before a request that follows nothing", b.append(0, 0, 2, 3, 4) && b.LastIndex() == 4)
	b.assume("a commit index of zero changes nothing", b.CommitIndex() == 0)
	b.assume("a heartbeat can carry the commit index", b.append(0, 2) && b.CommitIndex() == 2)
	b.assume("it commits beyond what a request has shown to be right", b.append(2, 9) && b.CommitIndex() == 4)
}

func TestAFollowerAnswersWhileItsMachineIsStuck(t *testing.T) {
	b := startBare(t, time.Hour)
	b.machine.hold.Lock()
	defer b.machine.hold.Unlock()
	var answered atomic.Uint64
	go func() {
		for index := uint64(2); index <= 2*MaxBacklog && b.append(index-1, index, index); index++ {
			answered.Store(index)
		}
	}()
	b.until("it queues twice the backlog", func() bool { return answered.Load() == 2*MaxBacklog })
	b.assume("AppliedIndex counts what is only queued", b.AppliedIndex() == 2*MaxBacklog)
}

func TestANonMemberGetsAVoteOnlyIfItsIDIsHidden(t *testing.T) {
	b := startBare(t, time.Hour)
	from := func(id string) raft.RPCHeader {
		return raft.RPCHeader{ProtocolVersion: raft.ProtocolVersionMax, ID: []byte(id), Addr: []byte("c")}
	}
	for id, want := range map[string]bool{"c": false, "b": true} {
		req := &raft.RequestPreVoteRequest{RPCHeader: from(id), Term: 2, LastLogIndex: 1, LastLogTerm: 1}
		b.assume("a pre-vote goes by the ID alone", ask[raft.RequestPreVoteResponse](b, req).Granted == want)
	}
	req := &raft.RequestVoteRequest{RPCHeader: from("c"), Term: 2, LastLogIndex: 1, LastLogTerm: 1}
	b.assume("it refuses a non-member its vote", !ask[raft.RequestVoteResponse](b, req).Granted)
	req.ID = nil
	b.assume("it votes for a candidate without an ID", ask[raft.RequestVoteResponse](b, req).Granted)

	var keys []string
	for len(b.store.keys) > 0 {
		keys = append(keys, <-b.store.keys)
	}
	b.assume("it stores a vote as its term and then its candidate", slices.Equal(keys[len(keys)-3:], []string{"CurrentTerm", "LastVoteTerm", "LastVoteCand"}))
}

func TestALeaderStoresEntriesOnTheGoroutineThatChangesItsRole(t *testing.T) {
	b := startBare(t, time.Hour)
	b.lead()
	b.store.Lock()
	b.Apply(nil, 0)
	b.until("it stores the entry", func() bool { return b.store.storing.Load() == 1 })
	select {
	case b.inbound <- raft.RPC{Command: &raft.AppendEntriesRequest{RPCHeader: header, Term: 9}, RespChan: make(chan raft.RPCResponse, 1)}:
		b.assume("it takes no request while it stores", false)
	case <-time.After(100 * time.Millisecond):
	}
	b.store.Unlock()
}

func TestASyntheticAppendBranchesTheLog(t *testing.T) {
	b := startBare(t, time.Hour)
	alone := raft.Configuration{Servers: []raft.Server{{ID: "a", Address: "a"}}}
	resp := ask[raft.AppendEntriesResponse](b, &raft.AppendEntriesRequest{
		RPCHeader: header, Term: 1000, PrevLogEntry: 1, PrevLogTerm: 1, LeaderCommitIndex: 3,
		Entries: []*raft.Log{{Index: 2, Term: 1000, Data: []byte("inherit")}, {Index: 3, Term: 1000, Type: raft.LogConfiguration, Data: raft.EncodeConfiguration(alone)}},
	})
	_, leader := b.LeaderWithID()
	b.assume("take entries from nobody, and then know no leader", resp.Success && leader == "" && b.CurrentTerm() == 1000)
	b.assume("go by their configuration", len(b.GetConfiguration().Configuration().Servers) == 1)
	b.until("apply them", func() bool { return len(b.machine.Logs()) == 1 })
}

func TestNoSnapshotGoesToANodeThatIsNoMember(t *testing.T) {
	b := startBare(t, time.Hour)
	b.lead()
	e := &Engine{raft: b.Raft}
	e.running.Store(true)
	err := transport{e}.InstallSnapshot("removed", "removed", &raft.InstallSnapshotRequest{Term: b.CurrentTerm()}, nil, nil)
	if !errors.Is(err, ErrNotLeader) {
		t.Errorf("got %v", err)
	}
}
