package test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	batchv1 "k8s.io/api/batch/v1"
)

func (k *kubelet) client(pod string) *redis.Client {
	client := redis.NewClient(&redis.Options{Addr: k.addr(pod, "resp"), Password: string(k.secret["password"]), MaxRetries: -1, ReadTimeout: waitLimit})
	k.t.Cleanup(func() { _ = client.Close() })
	return client
}

// underLoad runs a step while a client of each pod counts, and insists that none
// gets an error or a wrong count. It returns the longest that a write took.
func (k *kubelet) underLoad(pods []string, step func()) time.Duration {
	k.t.Helper()
	var (
		stopped atomic.Bool
		clients sync.WaitGroup
		mu      sync.Mutex
		longest time.Duration
	)
	for _, pod := range pods {
		client, member := k.client(pod), newName()
		clients.Go(func() {
			for want, last := 1.0, false; !last; want++ {
				began := time.Now()
				last = stopped.Load()
				if got, err := client.ZIncrBy(k.t.Context(), member, 1, member).Result(); err != nil || got != want {
					k.t.Errorf("a client of %s got %v, %v; want %v", pod, got, err, want)
					return
				}
				mu.Lock()
				longest = max(longest, time.Since(began))
				mu.Unlock()
				time.Sleep(2 * time.Millisecond) // leaves Docker some of the CPU
			}
		})
	}
	func() {
		defer clients.Wait()
		defer stopped.Store(true)
		step()
	}()
	return longest
}

func (k *kubelet) verify() {
	k.t.Helper()
	_, err := k.exec("zraft-0", "verify")
	must(k.t, err)
	equal(k.t, k.client("zraft-0").Get(k.t.Context(), "first").Val(), "write")
}

// step runs a part of a test whose later parts build on it.
func (k *kubelet) step(name string, run func()) {
	began := time.Now()
	if run(); k.t.Failed() {
		k.t.Fatalf("failed: %s", name)
	}
	k.t.Logf("%s (%.0fs)", name, time.Since(began).Seconds())
}

// The steps build on each other, as they do in the life of a cluster.
func TestTheLifeOfAStatefulSet(t *testing.T) {
	k, founders := newKubelet(t), []string{"zraft-0", "zraft-1", "zraft-2"}
	step := k.step
	var cluster overview

	step("a cold start in any order", func() {
		k.apply("replicas=3")
		k.start("zraft-2", "zraft-0")
		if err := k.client("zraft-0").Set(t.Context(), "early", "1", 0).Err(); !redis.IsClusterDownError(err) {
			t.Errorf("two of three founders answer %v", err)
		}
		must(t, k.probe("zraft-0", k.container("zraft-0").LivenessProbe))
		k.start("zraft-1")
		cluster = k.awaitMembers(3, 0)
		must(t, k.client("zraft-1").Set(t.Context(), "first", "write", 0).Err())
	})

	step("every pod returns with a new IP", func() {
		k.kill(founders...)
		k.start(founders...)
		equal(t, k.awaitMembers(3, 0).Members, cluster.Members)
		k.verify()
	})

	step("a lone empty pod founds nothing, and later replaces its old self", func() {
		k.kill(founders...)
		docker(t, "volume", "rm", k.prefix+"data-zraft-0")
		k.start("zraft-0")
		if err := k.client("zraft-0").Get(t.Context(), "first").Err(); !redis.IsClusterDownError(err) {
			t.Errorf("the lone pod answers %v", err)
		}
		k.start("zraft-1", "zraft-2")
		equal(t, k.awaitMembers(3, 0).Cluster, cluster.Cluster)
		k.verify()
	})

	step("a volume is lost under load", func() {
		k.underLoad(founders[:2], func() {
			k.kill("zraft-2")
			docker(t, "volume", "rm", k.prefix+"data-zraft-2")
			k.start("zraft-2")
			cluster = k.awaitMembers(3, 0)
		})
	})

	step("a rolling restart, each time of the leader", func() {
		for i, pod := range founders {
			_, err := k.exec(pod, "transfer", pod+".zraft-peers:7400")
			must(t, err)
			pause := k.underLoad([]string{founders[(i+1)%3], founders[(i+2)%3]}, func() {
				// Had it not handed over, it could not have seen its successor.
				if _, last, _ := strings.Cut(k.stop(pod), `"stopping"`); !strings.Contains(last, "following a leader") {
					t.Errorf("%s did not hand over: %s", pod, last)
				}
				k.start(pod)
				k.awaitReady()
			})
			t.Logf("the longest write took %v", pause)
		}
		equal(t, k.awaitMembers(3, 0).Members, cluster.Members)
	})

	step("a rollout waits while another pod is down", func() {
		k.underLoad(founders[1:2], func() {
			k.kill("zraft-0")
			k.terminate("zraft-2")
			k.awaitLog("zraft-2", "only 1 of the 3 voters would be ready", 1)
			equal(t, k.running("zraft-2"), true)
			k.start("zraft-0")
			k.collect("zraft-2")
			k.start("zraft-2")
			k.awaitMembers(3, 0)
		})
	})

	// The ConfigMap stays as it was installed, throughout.
	step("kubectl scale to 7, and then straight to 1", func() {
		k.underLoad(founders[:1], func() {
			k.scale(7)
			k.reconcile()
			k.awaitMembers(7, 0)
			k.scale(1)
			k.reconcile()
			k.awaitMembers(1, 0)
		})
	})

	step("to 5 with the old volumes, and to 3 with a rollout", func() {
		k.apply("replicas=5")
		k.reconcile()
		k.awaitMembers(5, 0)
		k.apply("replicas=3,podAnnotations.changed=yes")
		k.reconcile()
		equal(t, len(k.awaitMembers(3, 0).Members), 3)
		k.verify()
	})

	step("to 0, back to 1, and on to 5", func() {
		for _, replicas := range []int32{0, 1, 5} {
			k.scale(replicas)
			if k.reconcile(); replicas > 0 {
				k.awaitMembers(int(replicas), 0)
			}
		}
		k.verify()
	})

	step("a read replica joins from a snapshot of a million members", func() {
		client := k.client("zraft-0")
		for first := 0; first < 1_000_000; first += 10_000 {
			members := make([]redis.Z, 10_000)
			for i := range members {
				members[i] = redis.Z{Score: float64(first + i), Member: fmt.Sprint("player:", first+i)}
			}
			must(t, client.ZAdd(t.Context(), "big", members...).Err())
		}
		for pod := range k.ips {
			_, err := k.exec(pod, "snapshot")
			must(t, err)
		}
		k.underLoad(founders[:1], func() {
			k.apply("replicas=5,readReplicas=1")
			k.start("zraft-replica-0")
			k.awaitMembers(5, 1)
		})
		replica := k.client("zraft-replica-0")
		equal(t, replica.ZCard(t.Context(), "big").Val(), 1_000_000)
		equal(t, strings.Contains(replica.Info(t.Context(), "raft").Val(), "raft_snapshot_index:0\r"), false)
		k.verify()
	})

	step("a pod that is struck off is removed, and one that restarts is not", func() {
		k.apply("replicas=5,backup.enabled=true")
		k.kill("zraft-4", "zraft-replica-0")
		k.awaitMembers(5, 0)
	})

	step("a second shard takes half, under load", func() {
		k.start("zraft-4")
		k.awaitReady()
		pause := k.underLoad(slices.Repeat(founders, 2), func() {
			k.apply("replicas=5,shards=2")
			k.syncVolumes() // as a new pod gets them
			k.start("zraft-s1-0", "zraft-s1-1", "zraft-s1-2", "zraft-s1-3", "zraft-s1-4")
			k.awaitMembers(5, 0)
		})
		t.Logf("the longest write took %v", pause)
		equal(t, k.client("zraft-s1-4").ZCard(t.Context(), "big").Val(), 1_000_000)
		k.stop("zraft-s1-0")
		k.start("zraft-s1-0")
		k.awaitReady()
		k.verify()
	})

	step("a new password, the backup job and the restore job", func() {
		k.secret["previous-password"], k.secret["password"] = k.secret["password"], []byte("renewed")
		k.syncVolumes()
		k.apply("replicas=5,shards=2,backup.enabled=true,backup.restore.force=true")
		job := func(name string) string {
			return k.runJob(find[*batchv1.CronJob](t, k.release, name).Spec.JobTemplate.Spec)
		}
		equal(t, strings.Contains(job("zraft-backup"), "MiB to /data/zraft-"), true)
		eventually(t, "the new password", func() error { return k.client("zraft-0").Del(t.Context(), "first").Err() })
		equal(t, strings.Contains(job("zraft-restore"), "from /data/zraft-"), true)
		equal(t, k.client("zraft-0").Get(t.Context(), "first").Val(), "write")
	})
}

func TestCompose(t *testing.T) {
	t.Setenv("ZRAFT_IMAGE", buildImage(t))
	program := []string{"docker", "compose"}
	if _, err := try("docker", "compose", "version"); err != nil {
		program = []string{"docker-compose"}
	}
	// On an internal network, nothing is published.
	path, project := filepath.Join(t.TempDir(), "internal.yaml"), newName()
	must(t, os.WriteFile(path, []byte("networks: {default: {internal: true}}\n"), 0o600))
	compose := func(args ...string) (string, error) {
		return try(program[0], append(append(program[1:len(program):len(program)], "-p", project, "-f", "../compose.yaml", "-f", path), args...)...)
	}
	t.Cleanup(func() {
		_, err := compose("down", "--volumes")
		must(t, err)
	})
	_, err := compose("up", "--detach", "--no-build")
	must(t, err)
	eventually(t, "three nodes to agree", func() error {
		output, err := compose("exec", "-T", "node2", "zraft", "verify")
		if !strings.Contains(output, "All 3 replicas agree") {
			return fmt.Errorf("%s (%w)", output, err)
		}
		return nil
	})
}
