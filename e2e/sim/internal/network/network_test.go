package network

import (
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"syscall"
	"testing"
	"testing/synctest"
	"time"
)

const oneWay = 100 * time.Millisecond

func connect(t *testing.T) (n *Network, a, b *Process, here, there net.Conn) {
	n = New(rand.New(rand.NewPCG(1, 0)), func(string, string) time.Duration { return oneWay })
	a, b = n.Start("a"), n.Start("b")
	l := b.Listen("1")
	here, err := a.Dial(t.Context(), "b:1")
	if err != nil {
		t.Fatal(err)
	}
	there, _ = l.Accept()
	return n, a, b, here, there
}

func TestAPartitionHoldsBytesBackInOneDirectionAndKeepsTheirOrder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n, _, _, here, there := connect(t)
		began := time.Now()
		n.Block("a", "b", time.Second)
		n.Slow("a", "b", time.Second, time.Hour)
		for _, text := range []string{"1", "2", "3"} {
			_, _ = io.WriteString(here, text)
		}
		_, _ = io.WriteString(there, "x")
		if _, err := here.Read(make([]byte, 1)); err != nil || time.Since(began) > 2*oneWay {
			t.Errorf("the other way gives %v after %v", err, time.Since(began))
		}
		_ = here.Close()
		_ = there.SetReadDeadline(began.Add(time.Second))
		if _, err := there.Read(make([]byte, 1)); !errors.Is(err, os.ErrDeadlineExceeded) {
			t.Errorf("during the partition, a read gives %v", err)
		}
		_ = there.SetReadDeadline(time.Time{})
		if got, err := io.ReadAll(there); string(got) != "123" || err != nil {
			t.Errorf("got %q, %v", got, err)
		}
	})
}

func TestAResetLosesWhatIsUnderWay(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		_, a, _, here, there := connect(t)
		_, _ = io.WriteString(here, "lost")
		a.Reset(1)
		if got, err := io.ReadAll(there); len(got) > 0 || !errors.Is(err, syscall.ECONNRESET) {
			t.Errorf("got %q, %v", got, err)
		}
	})
}

func TestAMachineWithoutPowerIsSilentAndThenRefuses(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		_, a, b, here, _ := connect(t)
		began := time.Now()
		b.Kill(time.Minute)
		if _, err := a.Dial(t.Context(), "b:1"); !errors.Is(err, syscall.ECONNREFUSED) || time.Since(began) < time.Minute {
			t.Errorf("a dial gives %v after %v", err, time.Since(began))
		}
		if _, err := here.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
			t.Errorf("a read gives %v", err)
		}
	})
}
