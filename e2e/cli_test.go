package e2e

import (
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/zraft/zraft/e2e/internal/rig"
)

type devCluster struct {
	*rig.Process
	stdin io.Writer
	pids  []int
	lead  int // which node leads, from 0
}

var devRow = regexp.MustCompile(`(?m)^  \d .* (\d+) +(leader|follower)$`)

func startDev(t *testing.T, dir string, port int, flags ...string) *devCluster {
	t.Helper()
	cmd := exec.Command(binary, append([]string{"dev", "--data-dir", dir, "--resp-port", strconv.Itoa(port),
		"--http-port", strconv.Itoa(port + 3), "--raft-port", strconv.Itoa(port + 6)}, flags...)...)
	stdin, err := cmd.StdinPipe()
	if err != nil {
		t.Fatal(err)
	}
	d := &devCluster{Process: rig.Spawn(t, cmd, filepath.Join(t.TempDir(), "output")), stdin: stdin}
	d.awaitOutput(t, "Ctrl-C stops")
	for i, row := range devRow.FindAllStringSubmatch(d.Output(), -1) {
		pid, _ := strconv.Atoi(row[1])
		if d.pids = append(d.pids, pid); row[2] == "leader" {
			d.lead = i
		}
	}
	if len(d.pids) != 3 {
		t.Fatalf("dev printed:\n%s", d.Output())
	}
	t.Cleanup(func() {
		d.Signal(syscall.SIGINT)
		d.Wait()
	})
	return d
}

func (d *devCluster) awaitOutput(t *testing.T, text string) {
	t.Helper()
	rig.Until(t, "dev to print "+text, func() bool { return strings.Contains(d.Output(), text) })
}

func listening(port int) bool {
	conn, err := net.Dial("tcp", rig.Loopback(port))
	return err == nil && conn.Close() == nil
}

func TestDev(t *testing.T) {
	dir, port := t.TempDir(), rig.FreePorts(9)
	d := startDev(t, dir, port)
	conn := rig.Connect(t, rig.Loopback(port+(d.lead+1)%3), "")
	converse(t, conn, "> ZADD board 100 ada\n1")
	if err := syscall.Kill(d.pids[d.lead], syscall.SIGKILL); err != nil {
		t.Fatal(err)
	}
	converse(t, conn, "> ZADD board 85 bob\n1")
	d.awaitOutput(t, "leads (pid")
	next := (d.lead + 1) % 3
	contains(t, operate(t, &rig.Node{RESP: rig.Loopback(port + next)}, "transfer", strconv.Itoa(next+1)), rig.Loopback(port+6+next)+" leads")
	if _, err := io.WriteString(d.stdin, "\n"); err != nil {
		t.Fatal(err)
	}
	converse(t, rig.Connect(t, rig.Loopback(port+d.lead), ""), "> ZCARD board\n2")

	if d.Signal(syscall.SIGINT); d.Wait() != 0 || listening(port) || listening(port+1) || listening(port+2) {
		t.Errorf("Ctrl-C did not stop the cluster cleanly:\n%s", d.Output())
	}

	port = rig.FreePorts(9)
	d = startDev(t, dir, port)
	converse(t, rig.Connect(t, rig.Loopback(port), ""), "> ZCARD board\n2")
	d.Kill()
	rig.Until(t, "the orphans to stop", func() bool { return !listening(port+6) && !listening(port+7) && !listening(port+8) })
}

func TestMistakesGetPlainMessages(t *testing.T) {
	t.Parallel()
	port := rig.FreePorts(3)
	taken, err := net.Listen("tcp", rig.Loopback(port+1))
	if err != nil {
		t.Fatal(err)
	}
	defer taken.Close()
	for args, want := range map[string]string{
		"dev --resp-port " + strconv.Itoa(port):      "port " + strconv.Itoa(port+1) + " is already in use.*--resp-port",
		"serve --resp-addr " + taken.Addr().String(): "already in use.*--resp-addr",
		"serve --peers a:1,b":                        `"b" is not an address`,
		"serve --raft-addr 0.0.0.0:7400":             "--advertise",
		"serve --snapshot-bytes lots":                `"lots" is not a size`,
		"serve --request-timeout 0s":                 "--request-timeout.*above zero",
	} {
		if output, code := run(t, binary, strings.Fields(args)...); code == 0 || !regexp.MustCompile(want).MatchString(output) {
			t.Errorf("zraft %s exits with %d and says %q", args, code, output)
		}
	}
}

func TestHelpAndVersion(t *testing.T) {
	t.Parallel()
	for args, want := range map[string]string{"": "zraft dev", "--help": "serve", "serve --help": "ZRAFT_PEERS", "version": "zraft "} {
		if output, code := run(t, binary, strings.Fields(args)...); code != 0 || !strings.Contains(output, want) {
			t.Errorf("zraft %s exits with %d and says %q", args, code, output)
		}
	}
}

func TestFlagsComeFromTheEnvironment(t *testing.T) {
	addr, dir := rig.FreeAddr(), t.TempDir()
	cmd := exec.Command(binary, "serve")
	cmd.Dir = dir
	cmd.Env = append(os.Environ(), "ZRAFT_RESP_ADDR="+addr, "ZRAFT_HTTP_ADDR="+rig.FreeAddr(), "ZRAFT_RAFT_ADDR="+rig.FreeAddr(),
		"ZRAFT_PORT=tcp://zraft:6379") // as Kubernetes sets for a Service named zraft
	rig.Spawn(t, cmd, filepath.Join(dir, "output"))
	converse(t, rig.Connect(t, addr, ""), "> ZADD z 1 a\n1")
	if _, err := os.Stat(filepath.Join(dir, "zraft-data", "raft.db")); err != nil {
		t.Error(err)
	}
}
