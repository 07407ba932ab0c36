// Package systemd tells a service manager how a node is doing, as sd_notify(3) describes.
// That is one datagram, and go-systemd would send it without a deadline.
package systemd

import (
	"context"
	"fmt"
	"net"
	"os"
	"strings"
	"time"

	"github.com/zraft/zraft/cluster"
)

const (
	// readyWait is how long a node that has loaded its data waits to be ready, before it counts as
	// started all the same. The first of three cannot be ready until the second has been started.
	readyWait    = 5 * time.Second
	pollInterval = 100 * time.Millisecond
	sendTimeout  = time.Second
)

func socket() string { return os.Getenv("NOTIFY_SOCKET") }

func notify(state string) error {
	conn, err := net.DialTimeout("unixgram", socket(), sendTimeout)
	if err != nil {
		return err
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(sendTimeout)) // which fails only if the write will
	_, err = conn.Write([]byte(state))
	return err
}

// Report says when the node has started, and from then on why it is not ready, if it is not.
// It returns when ctx ends, and at once if no service manager listens.
func Report(ctx context.Context, status func() cluster.Status) error {
	if socket() == "" {
		return nil
	}
	loading, started, said := time.Now(), false, ""
	for {
		s, state := status(), "STATUS=ready"
		if s.Loading {
			loading = time.Now()
		}
		if !s.Ready {
			state = "STATUS=not ready: " + strings.ReplaceAll(s.Problem, "\n", "; ")
		}
		if started = started || s.Ready || time.Since(loading) > readyWait; started {
			state = "READY=1\n" + state
		}
		if state != said {
			if err := notify(state); err != nil && !os.IsTimeout(err) {
				return fmt.Errorf("NOTIFY_SOCKET: %w", err)
			} else if err == nil {
				said = state
			}
		}
		pause := pollInterval
		if started {
			pause = time.Second
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return nil
		}
	}
}

// Stopping says that the process is about to end.
func Stopping() {
	if socket() != "" {
		_ = notify("STOPPING=1\nSTATUS=stopping") // which is only a courtesy
	}
}
