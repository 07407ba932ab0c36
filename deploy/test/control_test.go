package test

import (
	"cmp"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"maps"
	"net"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"

	appsv1 "k8s.io/api/apps/v1"
	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	rbacv1 "k8s.io/api/rbac/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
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

const (
	namespacePath = "/api/v1/namespaces/games"
	setsPath      = "/apis/apps/v1/namespaces/games/statefulsets/"
)

func (k *kubelet) publish() {
	_ = os.Remove(filepath.Join(k.dir, "api/objects", setsPath, "zraft-replica"))
	for _, set := range all[*appsv1.StatefulSet](k.release) {
		k.publishObject(setsPath+set.Name, set)
	}
	k.publishObject(namespacePath, &corev1.Namespace{})

	var allowed []string
	for _, rule := range find[*rbacv1.Role](k.t, k.release, "zraft").Rules {
		switch fmt.Sprint(rule.Verbs, rule.APIGroups, rule.Resources) {
		case "[get] [] [namespaces]": // a request for a Namespace counts as one within it
			allowed = append(allowed, namespacePath)
		case "[get] [apps] [statefulsets]":
			for _, name := range rule.ResourceNames {
				allowed = append(allowed, setsPath+name)
			}
		}
	}
	k.write("api/allowed", []byte(strings.Join(allowed, "\n")))
}

func (k *kubelet) publishObject(path string, object metav1.Object) {
	data, err := json.Marshal(object)
	must(k.t, err)
	k.write(filepath.Join("api/objects", path), data)
}

// deleteNamespace deletes the pods first, as Kubernetes 1.33 does. The StatefulSets look whole until those are gone.
func (k *kubelet) deleteNamespace() {
	k.t.Helper()
	k.publishObject(namespacePath, &corev1.Namespace{
		ObjectMeta: metav1.ObjectMeta{DeletionTimestamp: new(metav1.Now())}, Status: corev1.NamespaceStatus{Phase: corev1.NamespaceTerminating},
	})
	k.stop(slices.Collect(maps.Keys(k.ips))...)
}

// uninstall stops the pods of StatefulSets that are gone, and leaves their volumes.
func (k *kubelet) uninstall() {
	k.t.Helper()
	must(k.t, os.RemoveAll(filepath.Join(k.dir, "api/objects", setsPath)))
	k.stop(slices.Collect(maps.Keys(k.ips))...)
}

// troubleAPI has the API server be "busy" or "hung" until calm is called.
func (k *kubelet) troubleAPI(how string) (calm func()) {
	k.write("api/"+how, nil)
	return func() { must(k.t, os.Remove(filepath.Join(k.dir, "api", how))) }
}

// bindClaims does what "helm --wait" needs on a WaitForFirstConsumer class, which binds a claim
// only once a pod mounts it. It runs the release's Jobs, and returns the claims that are still pending.
func (k *kubelet) bindClaims() (pending []string) {
	for _, claim := range all[*corev1.PersistentVolumeClaim](k.release) {
		pending = append(pending, claim.Name)
	}
	for _, job := range all[*batchv1.Job](k.release) {
		if job.Annotations["helm.sh/hook"] != "" { // which would run only after the wait
			continue
		}
		k.runJob(job.Spec)
		for _, volume := range job.Spec.Template.Spec.Volumes {
			pending = slices.DeleteFunc(pending, func(name string) bool {
				return volume.PersistentVolumeClaim != nil && volume.PersistentVolumeClaim.ClaimName == name
			})
		}
	}
	return pending
}

func (k *kubelet) runJob(job batchv1.JobSpec) string {
	k.t.Helper()
	return docker(k.t, append([]string{"run", "--rm"}, k.command("job", job.Template.Spec)...)...)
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

// reconcile starts the voters that are missing, and stops those that are not wanted. It rolls out
// a template that has changed: it stops the highest of the others at the same moment, and then the next
// as soon as that one is ready again, whatever has become of the rest.
func (k *kubelet) reconcile() {
	k.t.Helper()
	var outdated, unwanted []string
	spec := k.setOf("zraft-0").Spec
	first, replicas := int(cmp.Or(spec.Ordinals, new(appsv1.StatefulSetOrdinals)).Start), int(*spec.Replicas)
	for pod := range k.ips {
		if ordinal, err := strconv.Atoi(strings.TrimPrefix(pod, "zraft-")); err == nil && (ordinal < first || ordinal >= first+replicas) {
			unwanted = append(unwanted, pod)
		} else if err == nil && !reflect.DeepEqual(k.templates[pod], spec.Template) {
			outdated = append(outdated, pod)
		}
	}
	for i := range replicas {
		if pod := fmt.Sprint("zraft-", first+i); k.ips[pod] == "" {
			k.start(pod)
		}
	}
	k.terminate(unwanted...)
	slices.Sort(outdated)
	for _, pod := range slices.Backward(outdated) {
		k.stop(pod)
		k.start(pod)
		k.awaitReady(pod)
	}
	k.collect(unwanted...)
}
