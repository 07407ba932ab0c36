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

func upgrade(t *testing.T, values common.Values, reuse bool) (map[string]string, error) {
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
	if reuse { // as "helm upgrade --reuse-values" does, from the released chart
		old, err := common.ReadValues([]byte(run(t, "git", "show", "5291a12:deploy/helm/zraft/values.yaml")))
		must(t, err)
		loaded.(*v2.Chart).Values = old
	}
	values, err = util.ToRenderValues(loaded, values, common.ReleaseOptions{Name: "zraft", Namespace: "games", IsUpgrade: true}, nil)
	must(t, err)
	return engine.New(&rest.Config{Host: api.URL}).RenderWithContext(context.Background(), loaded, values)
}

func TestAnUpgradeKeepsTheSecrets(t *testing.T) {
	files, err := upgrade(t, common.Values{"replicas": 5, "auth": map[string]any{"password": "new"}}, false)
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
		if _, err := upgrade(t, common.Values{"replicas": 5, "shards": shards}, false); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("with shards: %d, the error is %v", shards, err)
		}
	}
}

func TestAnUpgradeFromTheReleasedChart(t *testing.T) {
	if _, err := upgrade(t, common.Values{"replicas": 3}, true); err == nil || !strings.Contains(err.Error(), "cannot leave by themselves") {
		t.Errorf("scaling down in the same step: %v", err)
	}
	var sets [2]appsv1.StatefulSet
	for i, reuse := range []bool{false, true} {
		files, err := upgrade(t, common.Values{"replicas": 5, "image": map[string]any{"tag": "new"}}, reuse)
		must(t, err)
		must(t, yaml.UnmarshalStrict([]byte(files["zraft/templates/statefulset.yaml"]), &sets[i]))
		equal(t, strings.Contains(files["zraft/templates/account.yaml"], "kind: RoleBinding"), true)
	}
	equal(t, sets[1], sets[0])

	_, manifests, _ := strings.Cut(run(t, "git", "show", "5291a12:deploy/kubernetes/zraft.yaml"), "\n---\n")
	old := find[*appsv1.StatefulSet](t, decode(t, manifests), "zraft").Spec
	old.Template, old.Replicas = sets[0].Spec.Template, sets[0].Spec.Replicas // Kubernetes lets little else change
	equal(t, sets[0].Spec, old)
}
