package test

import (
	"context"
	"encoding/base64"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"helm.sh/helm/v4/pkg/chart/common"
	"helm.sh/helm/v4/pkg/chart/common/util"
	"helm.sh/helm/v4/pkg/chart/loader"
	v2 "helm.sh/helm/v4/pkg/chart/v2"
	"helm.sh/helm/v4/pkg/engine"
	appsv1 "k8s.io/api/apps/v1"
	"k8s.io/client-go/rest"
	"sigs.k8s.io/yaml"
)

// inCluster is what Helm's lookups find: five voters of the released chart, and their Secret.
var inCluster = map[string]string{
	"/api/v1":       `{"groupVersion": "v1", "resources": [{"name": "secrets", "kind": "Secret", "namespaced": true}]}`,
	"/apis/apps/v1": `{"groupVersion": "apps/v1", "resources": [{"name": "statefulsets", "kind": "StatefulSet", "namespaced": true}]}`,
	"/api/v1/namespaces/games/secrets/zraft": `{"apiVersion": "v1", "kind": "Secret",
		"data": {"password": "b2xk", "readonly-password": "cmVhZA==", "cluster-secret": "c2hhcmVk"}}`,
	"/apis/apps/v1/namespaces/games/statefulsets/zraft": `{"apiVersion": "apps/v1", "kind": "StatefulSet", "spec": {"replicas": 5}}`,
}

// The commits of the released charts.
const (
	chart010 = "5291a12"
	chart020 = "7bb2553"
)

// upgrade renders the chart. Reuse is the commit of the chart whose values are reused, or empty.
func upgrade(t *testing.T, values common.Values, reuse string) (map[string]string, error) {
	api := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		if inCluster[r.URL.Path] == "" {
			w.WriteHeader(http.StatusNotFound)
		}
		_, _ = w.Write([]byte(inCluster[r.URL.Path]))
	}))
	defer api.Close()
	loaded, err := loader.Load(chart)
	must(t, err)
	if reuse != "" { // as "helm upgrade --reuse-values" does
		old, err := common.ReadValues([]byte(run(t, "git", "show", reuse+":deploy/helm/zraft/values.yaml")))
		must(t, err)
		loaded.(*v2.Chart).Values = old
	}
	values, err = util.ToRenderValues(loaded, values, common.ReleaseOptions{Name: "zraft", Namespace: "games", IsUpgrade: true}, nil)
	must(t, err)
	return engine.New(&rest.Config{Host: api.URL}).RenderWithContext(context.Background(), loaded, values)
}

func TestAnUpgradeKeepsTheSecrets(t *testing.T) {
	files, err := upgrade(t, common.Values{"replicas": 5, "auth": map[string]any{"password": "new"}}, "")
	must(t, err)
	for key, want := range map[string]string{"password": "new", "previous-password": "old", "readonly-password": "read", "cluster-secret": "shared", "previous-cluster-secret": ""} {
		line := "\n  " + key + `: "` + base64.StdEncoding.EncodeToString([]byte(want)) + `"`
		if secret := files["zraft/templates/secret.yaml"]; !strings.Contains(secret, line) {
			t.Errorf("%s is not %q in:\n%s", key, want, secret)
		}
	}
}

func TestShardsCannotFall(t *testing.T) {
	const second = "/apis/apps/v1/namespaces/games/statefulsets/zraft-s1"
	inCluster[second] = `{"apiVersion": "apps/v1", "kind": "StatefulSet"}`
	defer delete(inCluster, second)
	for shards, want := range map[int]string{1: "shards do not merge", 2: "know no shards"} {
		if _, err := upgrade(t, common.Values{"replicas": 5, "shards": shards}, ""); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("with shards: %d, the error is %v", shards, err)
		}
	}
}

func TestAnUpgradeFromTheReleasedCharts(t *testing.T) {
	if _, err := upgrade(t, common.Values{"replicas": 3}, chart010); err == nil || !strings.Contains(err.Error(), "cannot leave by themselves") {
		t.Errorf("scaling down in the same step: %v", err)
	}
	values := common.Values{"replicas": 5, "image": map[string]any{"tag": "new"}, "backup": map[string]any{"enabled": true}}
	fresh, err := upgrade(t, values, "")
	must(t, err)
	var set appsv1.StatefulSet
	must(t, yaml.UnmarshalStrict([]byte(fresh["zraft/templates/statefulset.yaml"]), &set))
	for _, commit := range []string{chart010, chart020} {
		reused, err := upgrade(t, values, commit)
		must(t, err)
		for _, name := range []string{"statefulset", "account", "members", "backup"} {
			equal(t, reused["zraft/templates/"+name+".yaml"], fresh["zraft/templates/"+name+".yaml"])
		}

		_, manifests, _ := strings.Cut(run(t, "git", "show", commit+":deploy/kubernetes/zraft.yaml"), "\n---\n")
		old := find[*appsv1.StatefulSet](t, decode(t, manifests), "zraft").Spec
		old.Template, old.Replicas = set.Spec.Template, set.Spec.Replicas // Kubernetes lets little else change
		equal(t, set.Spec, old)
	}
	equal(t, strings.Contains(fresh["zraft/templates/account.yaml"], "kind: RoleBinding"), true)
}
