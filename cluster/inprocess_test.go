package cluster

import (
	"errors"
	"log/slog"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/zraft/zraft/internal/host"
	"github.com/zraft/zraft/internal/host/hosttest"
)

// A process is a node among others in this test, on a machine of its own.
type process struct {
	*Node
	killed  atomic.Bool
	stopped chan error // gets what made it stop itself
	closing sync.Once
}

func startProcess(t *testing.T, network *hosttest.Network, cfg Config) *process {
	t.Helper()
	p := &process{stopped: make(chan error, 1)}
	cfg.Listener, cfg.Logger, cfg.ElectionTimeout = network.Listen(cfg.Advertise), slog.New(slog.DiscardHandler), 200*time.Millisecond
	cfg.RequestTimeout, cfg.Host = time.Minute, host.Host{Dial: network.Dial, Killed: p.killed.Load}
	cfg.Fatal = func(err error) {
		if !p.killed.Swap(true) {
			p.stopped <- err
		}
		runtime.Goexit()
	}
	var err error
	if p.Node, err = Start(cfg); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(p.kill)
	return p
}

func (p *process) kill() {
	p.killed.Store(true)
	p.closing.Do(func() { _ = p.Close() })
}

func TestNodesInOneProcessAreKilledAndFailOneAtATime(t *testing.T) {
	before := goleak.IgnoreCurrent()
	t.Cleanup(func() { goleak.VerifyNone(t, before) })
	network, peers := new(hosttest.Network), []string{"a", "b", "c"}
	nodes, configs := map[string]*process{}, map[string]Config{}
	for _, addr := range peers {
		configs[addr] = Config{Dir: t.TempDir(), Advertise: addr, Peers: peers}
		nodes[addr] = startProcess(t, network, configs[addr])
	}
	count := 0
	increment := func(through string) {
		t.Helper()
		count++
		if replies, err := nodes[through].Write(request("INCR n")).Wait(); err != nil || replies[0].Int() != count {
			t.Fatalf("write %d through %s: got %v, %v", count, through, replies, err)
		}
	}
	for i, addr := range peers { // and so the leader too
		increment(addr)
		nodes[addr].kill()
		increment(peers[(i+1)%len(peers)])
		nodes[addr] = startProcess(t, network, configs[addr])
		increment(addr)
	}

	go nodes["a"].store.Contradicted(1)
	if err := <-nodes["a"].stopped; err == nil {
		t.Error("it stopped without a reason")
	}
	nodes["a"].kill()
	if _, err := nodes["a"].Write(request("INCR n")).Wait(); !errors.Is(err, ErrUnavailable) {
		t.Errorf("a node that has stopped answers %v", err)
	}
	increment("b")
}
