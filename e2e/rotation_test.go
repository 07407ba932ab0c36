package e2e

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/zraft/zraft/e2e/internal/rig"
)

func TestPasswordsAndSecretsRotateWithoutARestart(t *testing.T) {
	t.Parallel()
	c, dirs := rig.NewCluster(t, binary, 3), map[*rig.Node]string{}
	set := func(node *rig.Node, name, previous, current string) {
		writeFile(t, filepath.Join(dirs[node], "previous-"+name), previous)
		writeFile(t, filepath.Join(dirs[node], name), current)
	}
	for _, node := range c.Nodes {
		dirs[node], node.Password = t.TempDir(), password
		set(node, "password", "", password)
		set(node, "cluster-secret", "", clusterSecret)
		for _, name := range []string{"password", "previous-password", "cluster-secret", "previous-cluster-secret"} {
			node.Flags = append(node.Flags, "--"+name+"-file="+filepath.Join(dirs[node], name))
		}
	}
	c.Nodes[2].Binary, c.Nodes[2].Flags = released(), []string{"--password=" + password, "--cluster-secret=" + clusterSecret}
	c.Start()
	accepts := func(node *rig.Node, password string) bool { return node.Connect().Do("AUTH", password).Text == "OK" }
	rejoins := func(node *rig.Node) {
		node.Stop()
		node.Start()
		node.AwaitReady()
		contains(t, operate(t, node, "verify"), "All 3 replicas agree")
	}

	// Each node gets the news at another time, and then has to make new connections.
	const renewed = "another-secret-of-enough-length"
	for _, node := range c.Nodes[:2] {
		set(node, "password", password, "new")
		set(node, "cluster-secret", clusterSecret, renewed)
		rig.Until(t, "the new password", func() bool { return accepts(node, "new") })
		equal(t, accepts(node, password), true)
		rejoins(c.Nodes[2])
		rejoins(node)
	}
	c.Nodes[2].Binary, c.Nodes[2].Flags = binary, []string{"--password=" + password, "--cluster-secret=" + renewed}
	rejoins(c.Nodes[2])

	node := c.Nodes[0]
	node.Password = "new"
	set(node, "password", "", "new")
	rig.Until(t, "the old password to go", func() bool { return !accepts(node, password) })
	set(node, "password", "", "")
	rig.Until(t, "a complaint", func() bool {
		return accepts(node, "new") && strings.Contains(node.Output(), "keeping the old passwords")
	})
	equal(t, accepts(node, ""), false)
}
