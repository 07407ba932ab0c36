package main

import (
	"crypto/rand"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"github.com/zraft/zraft/e2e/internal/rig"
)

// A yard is containers with equal shares of a CPU, on a network that reaches nothing else.
type yard struct {
	*bench
	name   string // of the image and the network
	lastIP netip.Addr
}

// cpuShare leaves the client some of two cores beside six nodes.
const cpuShare = 0.2

func (b *bench) docker(args ...string) string {
	output, err := exec.Command("docker", args...).CombinedOutput()
	if err != nil {
		b.Fatalf("docker %q: %v\n%s", args, err, output)
	}
	return strings.TrimSpace(string(output))
}

func (b *bench) remove(args ...string) {
	b.Cleanup(func() { _ = exec.Command("docker", args...).Run() })
}

func (b *bench) newYard() *yard {
	y, dir := &yard{bench: b, name: "zraftbench" + strings.ToLower(rand.Text()[:8])}, b.TempDir()
	program, err := os.ReadFile(*binary)
	if err = errors.Join(err, os.WriteFile(filepath.Join(dir, "zraft"), program, 0o755),
		os.WriteFile(filepath.Join(dir, "Dockerfile"), []byte("FROM scratch\nCOPY zraft /\nVOLUME /data\n"), 0o644)); err != nil {
		b.Fatalf("%v", err)
	}
	b.docker("build", "-t", y.name, dir)
	b.remove("rmi", y.name)
	// Choosing addresses takes a stated subnet, so Docker is asked for a free one first.
	b.docker("network", "create", "--internal", y.name)
	subnet := b.docker("network", "inspect", "-f", "{{(index .IPAM.Config 0).Subnet}}", y.name)
	b.docker("network", "rm", y.name)
	b.docker("network", "create", "--internal", "--subnet", subnet, y.name)
	b.remove("network", "rm", y.name)
	y.lastIP = netip.MustParsePrefix(subnet).Addr().Next()
	return y
}

// startGroup runs three nodes, as a cluster or as a shard of the one that is given.
func (y *yard) startGroup(shardOf ...*rig.Node) (group []*rig.Node) {
	const period = 10 * time.Millisecond // short, as a node that has used its share stands still for the rest
	var ips, peers []string
	for range 3 {
		y.lastIP = y.lastIP.Next()
		ips, peers = append(ips, y.lastIP.String()), append(peers, y.lastIP.String()+":7400")
	}
	for i, ip := range ips {
		args := []string{
			"run", "--detach", "--pull", "never", "--network", y.name, "--ip", ip,
			fmt.Sprint("--cpu-period=", period.Microseconds()), fmt.Sprint("--cpu-quota=", cpuShare*float64(period.Microseconds())),
			y.name, "/zraft", "serve", "--insecure", "--data-dir=/data/node", "--resp-addr=:6379", "--raft-addr", peers[i], "--peers", strings.Join(peers, ","),
		}
		for _, node := range shardOf {
			args = append(args, "--shard-of", node.Raft)
		}
		y.remove("rm", "--force", "--volumes", y.docker(args...))
		group = append(group, &rig.Node{RESP: ip + ":6379", Raft: peers[i]})
	}
	for _, node := range group {
		rig.Until(y, node.RESP+" to be ready", func() bool { return node.Info("raft_ready") == "1" })
	}
	return group
}
