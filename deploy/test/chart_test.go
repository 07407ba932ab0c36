// Package test checks what is in deploy. It is a module of its own, to keep Helm
// and Kubernetes out of the product's dependencies.
package test

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	appsv1 "k8s.io/api/apps/v1"
	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	networkingv1 "k8s.io/api/networking/v1"
	policyv1 "k8s.io/api/policy/v1"
	rbacv1 "k8s.io/api/rbac/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/serializer"
	"k8s.io/client-go/kubernetes/scheme"
	"sigs.k8s.io/yaml"
)

const (
	chart      = "../helm/zraft"
	everything = "readReplicas=2,tls.secretName=certs,networkPolicy.enabled=true,serviceMonitor.enabled=true,backup.enabled=true," +
		"storage.className=fast,priorityClassName=high,nodeSelector.disk=ssd,extraArgs={--pprof},together={0 except board:,1},resources.limits.memory=2.5Gi"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[T any](t *testing.T, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func try(program string, args ...string) (string, error) {
	var stderr bytes.Buffer
	cmd := exec.Command(program, args...)
	cmd.Stderr = &stderr
	output, err := cmd.Output()
	if err != nil {
		err = fmt.Errorf("%s %q: %w\n%s%s", program, args, err, output, &stderr)
	}
	return string(output), err
}

func run(t *testing.T, program string, args ...string) string {
	t.Helper()
	output, err := try(program, args...)
	must(t, err)
	return output
}

// need skips a test whose tool is missing, except in CI.
func need(t *testing.T, program string, args ...string) {
	t.Helper()
	if _, err := try(program, args...); err != nil && os.Getenv("CI") == "" {
		t.Skip(err)
	}
}

// helm never looks for a cluster of the developer's.
func helm(args ...string) (string, error) {
	// "go tool" would drop -trimpath, and so compile the dependencies again.
	return try("go", append([]string{"run", "helm.sh/helm/v4/cmd/helm", "--kubeconfig", os.DevNull}, args...)...)
}

// A release is the rendered objects.
type release []runtime.Object

func render(t *testing.T, values string) release {
	t.Helper()
	output, err := helm("template", "zraft", chart, "--set", values)
	must(t, err)
	return decode(t, output)
}

func decode(t *testing.T, output string) (r release) {
	t.Helper()
	strict := serializer.NewCodecFactory(scheme.Scheme, serializer.EnableStrict).UniversalDeserializer()
	for document := range strings.SplitSeq(output, "\n---\n") {
		if strings.Contains(document, "apiVersion: monitoring.coreos.com/v1") { // whose types Kubernetes does not have
			_, err := yaml.YAMLToJSONStrict([]byte(document))
			must(t, err)
			continue
		}
		object, _, err := strict.Decode([]byte(document), nil, nil)
		must(t, err)
		r = append(r, object)
	}
	return r
}

func all[T metav1.Object](r release) (found []T) {
	for _, object := range r {
		if typed, ok := object.(T); ok {
			found = append(found, typed)
		}
	}
	return found
}

func find[T metav1.Object](t *testing.T, r release, name string) T {
	t.Helper()
	objects := all[T](r)
	i := slices.IndexFunc(objects, func(o T) bool { return o.GetName() == name })
	if i < 0 {
		t.Fatalf("there is no %v called %s", reflect.TypeFor[T](), name)
	}
	return objects[i]
}

func TestLint(t *testing.T) {
	for _, values := range []string{"replicas=3", everything} {
		_, err := helm("lint", "--strict", chart, "--set", values)
		must(t, err)
	}
	for _, values := range []string{"replicas=2", "shards=0", "resources.limits.memory=1G", "replicaCount=3", "persistence.size=1Gi", "storage.sise=1Gi", "disruptionBudget.maxUnavailable=2"} {
		if _, err := helm("template", chart, "--set", values); err == nil {
			t.Errorf("%s is accepted", values)
		}
	}
}

func TestManifestsAreInStep(t *testing.T) {
	rendered := filepath.Join(t.TempDir(), "zraft.yaml")
	run(t, "make", "-C", "../..", "manifests", "MANIFESTS="+rendered)
	if _, err := try("diff", "../kubernetes/zraft.yaml", rendered); err != nil {
		t.Errorf(`run "make manifests": %v`, err)
	}
}

func selectPods(pods map[string]corev1.PodTemplateSpec, selector map[string]string) (names []string) {
	for name, pod := range pods {
		if labels.SelectorFromSet(selector).Matches(labels.Set(pod.Labels)) {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names
}

func TestEachShardHasItsOwnObjects(t *testing.T) {
	r, pods := render(t, "shards=2,readReplicas=1"), map[string]corev1.PodTemplateSpec{}
	for _, set := range all[*appsv1.StatefulSet](r) {
		pods[set.Name] = set.Spec.Template
	}
	for _, set := range all[*appsv1.StatefulSet](r) {
		equal(t, selectPods(pods, set.Spec.Selector.MatchLabels), []string{set.Name})
		equal(t, slices.Contains(find[*rbacv1.Role](t, r, "zraft").Rules[0].ResourceNames, set.Name), true)
	}
	for _, name := range []string{"zraft", "zraft-s1"} {
		equal(t, selectPods(pods, find[*policyv1.PodDisruptionBudget](t, r, name).Spec.Selector.MatchLabels), []string{name})
	}
	equal(t, selectPods(pods, find[*corev1.Service](t, r, "zraft").Spec.Selector), []string{"zraft", "zraft-s1"})
	equal(t, selectPods(pods, find[*corev1.Service](t, r, "zraft-read").Spec.Selector), []string{"zraft-replica", "zraft-s1-r"})
	equal(t, pods["zraft"], find[*appsv1.StatefulSet](t, render(t, "readReplicas=1"), "zraft").Spec.Template) // so that growing restarts no pod
}

func TestScalingChangesNoPod(t *testing.T) {
	one, five := render(t, "shards=2,readReplicas=1,replicas=1"), render(t, "shards=2,readReplicas=2,replicas=5")
	for _, set := range all[*appsv1.StatefulSet](one) {
		equal(t, set.Spec.Template, find[*appsv1.StatefulSet](t, five, set.Name).Spec.Template)
	}
}

func TestAJobThatChangesGetsAnotherName(t *testing.T) {
	name := func(values string) string { return all[*batchv1.Job](render(t, "backup.enabled=true,"+values))[0].Name }
	equal(t, name("image.tag=a") == name("image.tag=b"), false)
}

func TestTheObjectsFitTogether(t *testing.T) {
	r := render(t, everything)
	pods := map[string]corev1.PodTemplateSpec{"backup": find[*batchv1.CronJob](t, r, "zraft-backup").Spec.JobTemplate.Spec.Template}
	pods["claim"] = all[*batchv1.Job](r)[0].Spec.Template
	for _, set := range all[*appsv1.StatefulSet](r) {
		pods[set.Name] = set.Spec.Template
		c := set.Spec.Template.Spec.Containers[0]
		equal(t, set.Spec.PodManagementPolicy, appsv1.ParallelPodManagement)
		equal(t, c.StartupProbe.HTTPGet.Path+c.LivenessProbe.HTTPGet.Path+c.ReadinessProbe.HTTPGet.Path, "/healthz/healthz/readyz")
		equal(t, c.ReadinessProbe.HTTPGet.Scheme, corev1.URISchemeHTTPS)
		equal(t, slices.Contains(c.Env, corev1.EnvVar{Name: "GOMEMLIMIT", Value: "2304MiB"}) && slices.Contains(c.Args, "--max-memory=1024MiB"), true)
		equal(t, len(set.Spec.Template.Spec.TopologySpreadConstraints), 2)
	}
	selected := func(selector map[string]string) []string { return selectPods(pods, selector) }
	for name, want := range map[string][]string{"zraft-peers": {"zraft", "zraft-replica"}, "zraft": {"zraft"}, "zraft-read": {"zraft-replica"}} {
		service := find[*corev1.Service](t, r, name).Spec
		equal(t, selected(service.Selector), want)
		equal(t, [2]bool{service.PublishNotReadyAddresses, service.ClusterIP == "None"}, [2]bool{name == "zraft-peers", name == "zraft-peers"})
	}
	equal(t, selected(find[*policyv1.PodDisruptionBudget](t, r, "zraft").Spec.Selector.MatchLabels), []string{"zraft"})
	equal(t, len(selected(find[*networkingv1.NetworkPolicy](t, r, "zraft").Spec.Ingress[0].From[0].PodSelector.MatchLabels)), 4)

	for _, pod := range pods { // the "restricted" Pod Security Standard
		p, c := pod.Spec.SecurityContext, pod.Spec.Containers[0].SecurityContext
		equal(t, *p.RunAsNonRoot && !*c.AllowPrivilegeEscalation && *c.ReadOnlyRootFilesystem, true)
		equal(t, p.SeccompProfile.Type, corev1.SeccompProfileTypeRuntimeDefault)
		equal(t, c.Capabilities.Drop, []corev1.Capability{"ALL"})
	}
}

func TestValuesAsPeopleWriteThem(t *testing.T) {
	file := filepath.Join(t.TempDir(), "values.yaml")
	must(t, os.WriteFile(file, []byte(`
fullnameOverride: scores
readReplicas: 1
image: {tag: 20261219}
auth: {password: 12345678}
resources: {limits: {memory: 512Mi}}
readReplicaResources: {limits: {memory: 2Gi}}
podSecurityContext: {runAsUser: null}
podLabels: {team: 7}
probes: {readiness: {periodSeconds: 9}}
extraEnv: [{name: A, value: b}]
extraVolumes: [{name: more, emptyDir: {}}]
extraVolumeMounts: [{name: more, mountPath: /more}]
affinity: {nodeAffinity: {}}
service: {sessionAffinity: ClientIP}
backup: {enabled: true, s3: {url: "s3://games/daily", existingSecret: keys, addressing: virtual, caSecret: authority}, restore: {keys: ["top:*"]}}
`), 0o600))
	output, err := helm("template", "zraft", chart, "--values", file)
	must(t, err)
	r := decode(t, output)
	pod := find[*appsv1.StatefulSet](t, r, "scores").Spec.Template
	c, replica := pod.Spec.Containers[0], find[*appsv1.StatefulSet](t, r, "scores-replica").Spec.Template.Spec.Containers[0]
	equal(t, []string{c.Image, string(find[*corev1.Secret](t, r, "scores").Data["password"]), pod.Labels["team"], c.Env[len(c.Env)-1].Name,
		c.Resources.Requests.Memory().String(), replica.Resources.Requests.Memory().String(), fmt.Sprint(c.ReadinessProbe.PeriodSeconds, pod.Spec.SecurityContext.RunAsUser)},
		[]string{"zraft:20261219", "12345678", "7", "A", "512Mi", "2Gi", "9 <nil>"})
	restore := find[*batchv1.CronJob](t, r, "scores-restore").Spec.JobTemplate.Spec.Template.Spec.Containers[0]
	equal(t, restore.Args[3:], []string{"s3://games/daily/", "--key=top:*"})
	equal(t, restore.Env[2:], []corev1.EnvVar{{Name: "ZRAFT_S3_ADDRESSING", Value: "virtual"}, {Name: "AWS_CA_BUNDLE", Value: restore.VolumeMounts[1].MountPath + "/ca.crt"}})
	equal(t, len(all[*corev1.PersistentVolumeClaim](r))+len(all[*batchv1.Job](r)), 0)
	equal(t, find[*corev1.Service](t, r, "scores").Spec.SessionAffinity, corev1.ServiceAffinityClientIP)
}

func TestTheSystemdUnit(t *testing.T) {
	need(t, "systemd-analyze", "--version")
	unit, err := os.ReadFile("../systemd/zraft.service")
	must(t, err)
	for _, line := range []string{"Type=notify", "RestrictAddressFamilies=AF_INET AF_INET6 AF_UNIX", "LoadCredential=zraft:/etc/zraft"} {
		if !bytes.Contains(unit, []byte("\n"+line+"\n")) {
			t.Errorf("the unit lacks %s", line)
		}
	}
	path := filepath.Join(t.TempDir(), "zraft.service") // with a program that is installed
	must(t, os.WriteFile(path, bytes.Replace(unit, []byte("/usr/local/bin/zraft"), []byte("/bin/true"), 1), 0o644))
	equal(t, run(t, "sh", "-c", `systemd-analyze verify "$0" 2>&1`, path), "")
}
