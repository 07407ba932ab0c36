package test

import (
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/http"
	"net/netip"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
)

const waitLimit = 90 * time.Second

func eventually(t *testing.T, what string, check func() error) {
	t.Helper()
	for deadline := time.Now().Add(waitLimit); ; time.Sleep(50 * time.Millisecond) {
		if err := check(); err == nil {
			return
		} else if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s: %v", what, err)
		}
	}
}

func docker(t *testing.T, args ...string) string {
	t.Helper()
	return strings.TrimSpace(run(t, "docker", args...))
}

func newName() string { return "zrafttest" + strings.ToLower(rand.Text()[:8]) }

func buildImage(t *testing.T) string {
	need(t, "docker", "info")
	image := newName()
	run(t, "make", "-C", "../..", "image", "IMAGE="+image)
	t.Cleanup(func() { docker(t, "rmi", image) })
	return image
}

// A kubelet runs rendered pods as containers, on a network that reaches nothing
// else. As in Kubernetes, a pod keeps its name and its volume, and never its IP.
type kubelet struct {
	t       *testing.T
	prefix  string // of all that it makes
	image   string
	dir     string
	release release
	secret  map[string][]byte // as first installed
	lastIP  netip.Addr
	apiIP   string
	ips     map[string]string // of the running pods
	volumes map[string]bool

	templates map[string]corev1.PodTemplateSpec // from which the pods were made
}

func newKubelet(t *testing.T) *kubelet {
	k := &kubelet{t: t, prefix: newName(), image: buildImage(t), dir: t.TempDir(), ips: map[string]string{}, volumes: map[string]bool{}}
	k.templates = map[string]corev1.PodTemplateSpec{}
	// Choosing addresses takes a stated subnet, so Docker is asked for a free one first.
	docker(t, "network", "create", "--internal", k.prefix)
	subnet := docker(t, "network", "inspect", "-f", "{{(index .IPAM.Config 0).Subnet}}", k.prefix)
	docker(t, "network", "rm", k.prefix)
	docker(t, "network", "create", "--internal", "--subnet", subnet, k.prefix)
	k.lastIP = netip.MustParsePrefix(subnet).Addr().Next()
	t.Cleanup(func() {
		for pod := range k.ips {
			if t.Failed() {
				logs, _ := try("sh", "-c", "docker logs --tail 30 "+k.prefix+pod+" 2>&1")
				t.Logf("log of %s:\n%s", pod, logs)
			}
			k.kill(pod)
		}
		for volume := range k.volumes {
			docker(t, "volume", "rm", "-f", volume)
		}
		docker(t, "network", "rm", k.prefix)
	})
	k.startAPI()
	return k
}

func (k *kubelet) setOf(pod string) *appsv1.StatefulSet {
	return find[*appsv1.StatefulSet](k.t, k.release, pod[:strings.LastIndexByte(pod, '-')])
}

// command turns a pod into the arguments of "docker run".
func (k *kubelet) command(pod string, spec corev1.PodSpec) []string {
	c, user := spec.Containers[0], spec.SecurityContext
	k.lastIP = k.lastIP.Next()
	args := []string{
		"--name", k.prefix + pod, "--hostname", pod, "--network", k.prefix, "--ip", k.lastIP.String(), "--pull", "never",
		"--dns", "127.0.0.1", // so that no question about an absent pod leaves the container
		"--user", fmt.Sprintf("%d:%d", *user.RunAsUser, *user.RunAsGroup), "--cap-drop", string(c.SecurityContext.Capabilities.Drop[0]),
		fmt.Sprint("--read-only=", *c.SecurityContext.ReadOnlyRootFilesystem), "--memory", strconv.FormatInt(c.Resources.Limits.Memory().Value(), 10),
		"--security-opt", fmt.Sprint("no-new-privileges:", !*c.SecurityContext.AllowPrivilegeEscalation),
	}
	if *spec.AutomountServiceAccountToken {
		args = append(args, "--volume", filepath.Join(k.dir, "api/account")+":"+accountDir, "--env", "KUBERNETES_SERVICE_HOST="+k.apiIP, "--env", "KUBERNETES_SERVICE_PORT=6443")
	}
	var expansions []string
	for _, env := range c.Env {
		if from := env.ValueFrom; from != nil && from.SecretKeyRef != nil {
			env.Value = string(k.secret[from.SecretKeyRef.Key])
		} else if from != nil && from.ConfigMapKeyRef != nil { // which, unlike a volume, is current
			env.Value = find[*corev1.ConfigMap](k.t, k.release, from.ConfigMapKeyRef.Name).Data[from.ConfigMapKeyRef.Key]
		} else if from != nil && from.FieldRef.FieldPath == "metadata.name" {
			env.Value = pod
		}
		args, expansions = append(args, "--env", env.Name+"="+env.Value), append(expansions, "$("+env.Name+")", env.Value)
	}
	for _, mount := range c.VolumeMounts {
		source := k.prefix + mount.Name + "-" + pod
		for _, volume := range spec.Volumes {
			if volume.Name == mount.Name && volume.ConfigMap != nil {
				source = filepath.Join(k.dir, volume.ConfigMap.Name)
			} else if volume.Name == mount.Name && volume.Secret != nil {
				source = filepath.Join(k.dir, "secret")
			}
		}
		if !filepath.IsAbs(source) {
			k.volumes[source] = true
		}
		args = append(args, "--volume", source+":"+mount.MountPath)
	}
	args = append(args, c.Image)
	for _, arg := range c.Args {
		args = append(args, strings.NewReplacer(expansions...).Replace(arg))
	}
	return args
}

// start runs pods of the StatefulSets, until they pass their startup probes.
func (k *kubelet) start(pods ...string) {
	k.t.Helper()
	for _, pod := range pods {
		set := k.setOf(pod)
		names := []string{"run", "--detach", "--network-alias", pod + "." + set.Spec.ServiceName, "--network-alias", set.Name}
		docker(k.t, append(names, k.command(pod, set.Spec.Template.Spec)...)...)
		k.ips[pod], k.templates[pod] = k.lastIP.String(), set.Spec.Template
		eventually(k.t, pod+" to start", func() error { return k.probe(pod, k.container(pod).StartupProbe) })
	}
}

func (k *kubelet) container(pod string) corev1.Container {
	return k.setOf(pod).Spec.Template.Spec.Containers[0]
}

func (k *kubelet) addr(pod, portName string) string {
	for _, port := range k.container(pod).Ports {
		if port.Name == portName {
			return net.JoinHostPort(k.ips[pod], fmt.Sprint(port.ContainerPort))
		}
	}
	panic("no port is called " + portName)
}

func (k *kubelet) probe(pod string, p *corev1.Probe) error {
	client := http.Client{Timeout: 2 * time.Second, Transport: &http.Transport{DisableKeepAlives: true}}
	response, err := client.Get("http://" + k.addr(pod, p.HTTPGet.Port.StrVal) + p.HTTPGet.Path)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return errors.New(response.Status)
	}
	return nil
}

// awaitReady waits for these pods, or for all.
func (k *kubelet) awaitReady(pods ...string) {
	k.t.Helper()
	if len(pods) == 0 {
		pods = slices.Collect(maps.Keys(k.ips))
	}
	for _, pod := range pods {
		eventually(k.t, pod+" to be ready", func() error { return k.probe(pod, k.container(pod).ReadinessProbe) })
	}
}

// stop deletes pods gracefully, all at once, and returns their logs.
func (k *kubelet) stop(pods ...string) string {
	k.t.Helper()
	k.terminate(pods...)
	return k.collect(pods...)
}

func (k *kubelet) terminate(pods ...string) {
	args := []string{"kill", "--signal", "TERM"}
	for _, pod := range pods {
		args = append(args, k.prefix+pod)
	}
	if len(pods) > 0 {
		docker(k.t, args...)
	}
}

func (k *kubelet) running(pod string) bool {
	return docker(k.t, "inspect", "-f", "{{.State.Running}}", k.prefix+pod) == "true"
}

func (k *kubelet) logs(pod string) string {
	return run(k.t, "sh", "-c", "docker logs "+k.prefix+pod+" 2>&1")
}

// awaitLog waits until a pod, or "api", has logged a text so many times.
func (k *kubelet) awaitLog(pod, text string, times int) {
	k.t.Helper()
	eventually(k.t, fmt.Sprintf("%s to log %q", pod, text), func() error {
		if n := strings.Count(k.logs(pod), text); n < times {
			return fmt.Errorf("it has done so %d times", n)
		}
		return nil
	})
}

// collect insists on clean exits.
func (k *kubelet) collect(pods ...string) (logs string) {
	k.t.Helper()
	for _, pod := range pods {
		eventually(k.t, pod+" to exit", func() error {
			if k.running(pod) {
				return errors.New("it still runs")
			}
			return nil
		})
		equal(k.t, docker(k.t, "inspect", "-f", "{{.State.ExitCode}}", k.prefix+pod), "0")
		logs += k.logs(pod)
		k.kill(pod)
	}
	return logs
}

func (k *kubelet) kill(pods ...string) {
	for _, pod := range pods {
		docker(k.t, "rm", "--force", "--volumes", k.prefix+pod)
		delete(k.ips, pod)
	}
}

// exec is "kubectl exec POD -- zraft ...".
func (k *kubelet) exec(pod string, args ...string) (string, error) {
	return try("docker", append([]string{"exec", k.prefix + pod, "zraft"}, args...)...)
}

type overview struct {
	Cluster, Leader string
	Members         []struct {
		ID    string
		Voter bool
	}
}

func (k *kubelet) status(pod string) (o overview, err error) {
	output, err := k.exec(pod, "status", "--json")
	return o, errors.Join(err, json.Unmarshal([]byte(output), &o))
}

// awaitMembers waits until every pod is ready, and there are just so many members.
func (k *kubelet) awaitMembers(voters, others int) (o overview) {
	k.t.Helper()
	k.awaitReady()
	eventually(k.t, "the members to be right", func() (err error) {
		o, err = k.status(slices.Min(slices.Collect(maps.Keys(k.ips))))
		counts := map[bool]int{}
		for _, m := range o.Members {
			counts[m.Voter]++
		}
		if counts[true] != voters || counts[false] != others {
			return fmt.Errorf("they are %+v (%w)", o, err)
		}
		return err
	})
	return o
}
