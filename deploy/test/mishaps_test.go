package test

import (
	"errors"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	appsv1 "k8s.io/api/apps/v1"
)

// These are things that a real cluster was seen to do. The steps build on each other.
func TestWhatBefallsARelease(t *testing.T) {
	k := newKubelet(t)
	helmUpgrade := func(values string) {
		k.apply(values)
		k.reconcile()
	}

	k.step("only one pod fits, so replicas is lowered before any cluster is founded", func() {
		k.apply("replicas=3")
		k.start("zraft-0")
		k.apply("replicas=1")
		k.syncVolumes()
		k.collect("zraft-0") // and the kubelet starts its container again
		k.start("zraft-0")
		k.awaitMembers(1, 0)
		must(t, k.client("zraft-0").Set(t.Context(), "first", "write", 0).Err())
	})

	k.step("helm --wait, with a claim that waits for its first consumer", func() {
		k.apply("replicas=1,backup.enabled=true")
		equal(t, len(k.bindClaims()), 0)
	})

	k.step("helm scales to 3, to 1 and to 3, and the first pod serves on", func() {
		k.underLoad([]string{"zraft-0"}, func() {
			helmUpgrade("replicas=3")
			k.awaitMembers(3, 0)
			helmUpgrade("replicas=1")
			k.awaitMembers(1, 0)
			helmUpgrade("replicas=3")
			k.awaitMembers(3, 0)
		})
		k.syncVolumes()
	})

	k.step("a second SIGTERM does not end the wait", func() {
		k.underLoad([]string{"zraft-1"}, func() {
			k.kill("zraft-0")
			k.terminate("zraft-2")
			k.awaitLog("zraft-2", "waiting to stop", 1)
			k.terminate("zraft-2")
			k.start("zraft-0")
			k.collect("zraft-2") // which a signal would not have let exit with 0
			k.start("zraft-2")
			k.awaitMembers(3, 0)
		})
	})

	k.step("the API server hangs in its handshakes", func() {
		calm := k.troubleAPI("hung")
		k.awaitLog("api", "a handshake hangs", 1)
		calm()
		k.awaitLog("api", "was given up", strings.Count(k.logs("api"), "a handshake hangs"))
	})

	k.step("it throttles while kubectl scales down, and up again", func() {
		calm := k.troubleAPI("busy")
		k.scale(1)
		k.terminate("zraft-1", "zraft-2")
		for _, pod := range []string{"zraft-1", "zraft-2"} {
			k.awaitLog(pod, "asked for a pause", 1)
		}
		calm()
		k.collect("zraft-1", "zraft-2")
		k.awaitMembers(1, 0)
		k.scale(3)
		k.reconcile()
		k.awaitMembers(3, 0)
	})

	k.step("a reinstall with fewer replicas says what it needs", func() {
		k.uninstall()
		helmUpgrade("replicas=1")
		eventually(t, "the reason", func() error {
			if _, err := k.status("zraft-0"); err == nil || !strings.Contains(err.Error(), "Raise replicas to 3") {
				return errors.Join(errors.New("zraft status does not give it"), err)
			}
			return nil
		})
		helmUpgrade("replicas=3")
		k.awaitMembers(3, 0)
		k.verify()
	})

	k.step("the ordinals start at 1", func() {
		k.underLoad([]string{"zraft-1"}, func() {
			k.setOf("zraft-0").Spec.Ordinals = &appsv1.StatefulSetOrdinals{Start: 1}
			k.publish()
			k.reconcile()
			k.awaitMembers(3, 0)
		})
	})

	k.step("the namespace is deleted", k.deleteNamespace)
}

// slowKubectl knows of a Job whose container starts, and ends, only by the third command.
const slowKubectl = `#!/bin/sh
echo "$1" >> "$0.calls"
case "$1" in
get) [ "$(wc -l < "$0.calls")" -lt 3 ] || echo SuccessCriteriaMet Complete ;;
logs) [ "$(wc -l < "$0.calls")" -ge 3 ] && echo Restored || { echo 'container "restore" is waiting to start: ContainerCreating' >&2; exit 1; } ;;
esac
`

func TestTheDocumentedRestoreWaitsForItsContainer(t *testing.T) {
	page, err := os.ReadFile("../../docs/kubernetes.md")
	must(t, err)
	dir, commands := t.TempDir(), regexp.MustCompile("kubectl create job restore[^`]*").Find(page)
	must(t, os.WriteFile(filepath.Join(dir, "kubectl"), []byte(slowKubectl), 0o755))
	t.Setenv("PATH", dir+string(os.PathListSeparator)+os.Getenv("PATH"))
	equal(t, strings.Contains(run(t, "sh", "-ec", string(commands)), "Restored"), true)
}
