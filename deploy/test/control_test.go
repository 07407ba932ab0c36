package test

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
)

// This is the control plane, as a real one behaves: the API shows a change at once,
// pods see it in their volumes much later, and unwanted pods all stop together.

const accountDir = "/var/run/secrets/kubernetes.io/serviceaccount"

// write replaces a file in one step.
func (k *kubelet) write(path string, data []byte) {
	path = filepath.Join(k.dir, path)
	must(k.t, os.MkdirAll(filepath.Dir(path), 0o755))
	must(k.t, os.WriteFile(path+"..new", data, 0o644))
	must(k.t, os.Rename(path+"..new", path))
}

func (k *kubelet) startAPI() {
	k.lastIP = k.lastIP.Next()
	k.apiIP = k.lastIP.String()
	public, key, err := ed25519.GenerateKey(nil)
	must(k.t, err)
	template := &x509.Certificate{IPAddresses: []net.IP{k.lastIP.AsSlice()}, NotAfter: time.Now().Add(time.Hour)}
	cert, err := x509.CreateCertificate(rand.Reader, template, template, public, key)
	must(k.t, err)
	private, err := x509.MarshalPKCS8PrivateKey(key)
	must(k.t, err)
	k.write("api/key", pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private}))
	k.write("api/account/ca.crt", pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert}))
	k.write("api/account/token", []byte(rand.Text()))
	k.write("api/account/namespace", []byte("games"))
	run(k.t, "env", "CGO_ENABLED=0", "go", "build", "-o", filepath.Join(k.dir, "api/server"), "./apiserver")
	docker(k.t, "run", "--detach", "--name", k.prefix+"api", "--network", k.prefix, "--ip", k.apiIP, "--pull", "never",
		"--volume", filepath.Join(k.dir, "api")+":/api", "--entrypoint", "/api/server", k.image)
	k.t.Cleanup(func() { docker(k.t, "rm", "--force", "--volumes", k.prefix+"api") })
}

// apply installs or upgrades the release.
func (k *kubelet) apply(values string) {
	k.release = render(k.t, values+",image.tag=latest,image.repository="+k.image)
	if k.secret == nil {
		k.secret = find[*corev1.Secret](k.t, k.release, "zraft").Data
		k.syncVolumes()
	}
	k.publish()
}

// scale is "kubectl scale".
func (k *kubelet) scale(replicas int32) {
	k.setOf("zraft-0").Spec.Replicas = &replicas
	k.publish()
}

func (k *kubelet) publish() {
	const sets = "api/apis/apps/v1/namespaces/games/statefulsets"
	_ = os.Remove(filepath.Join(k.dir, sets, "zraft-replica"))
	for _, set := range all[*appsv1.StatefulSet](k.release) {
		data, err := json.Marshal(set)
		must(k.t, err)
		k.write(filepath.Join(sets, set.Name), data)
	}
}

// syncVolumes shows pods the latest ConfigMaps and Secret.
func (k *kubelet) syncVolumes() {
	for _, config := range all[*corev1.ConfigMap](k.release) {
		for name, text := range config.Data {
			k.write(filepath.Join(config.Name, name), []byte(text))
		}
	}
	for name, data := range k.secret {
		k.write(filepath.Join("secret", name), data)
	}
}

// reconcile starts the voters that are missing, and stops those that are not wanted. With
// a rollout, it stops the highest of the others at the same moment, and then the next as soon as
// that one is ready again, whatever has become of the rest.
func (k *kubelet) reconcile(rollout bool) {
	k.t.Helper()
	var kept, unwanted []string
	replicas := int(*k.setOf("zraft-0").Spec.Replicas)
	for pod := range k.ips {
		if ordinal, err := strconv.Atoi(strings.TrimPrefix(pod, "zraft-")); err == nil && ordinal >= replicas {
			unwanted = append(unwanted, pod)
		} else if err == nil && rollout {
			kept = append(kept, pod)
		}
	}
	for i := range replicas {
		if pod := fmt.Sprint("zraft-", i); k.ips[pod] == "" {
			k.start(pod)
		}
	}
	k.terminate(unwanted...)
	slices.Sort(kept)
	for _, pod := range slices.Backward(kept) {
		k.stop(pod)
		k.start(pod)
		k.awaitReady(pod)
	}
	k.collect(unwanted...)
}
