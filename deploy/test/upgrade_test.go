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
	"helm.sh/helm/v4/pkg/engine"
	"k8s.io/client-go/rest"
)

// inCluster is what Helm's lookups find: five voters, and their Secret.
var inCluster = map[string]string{
	"/api/v1":       `{"groupVersion": "v1", "resources": [{"name": "secrets", "kind": "Secret", "namespaced": true}]}`,
	"/apis/apps/v1": `{"groupVersion": "apps/v1", "resources": [{"name": "statefulsets", "kind": "StatefulSet", "namespaced": true}]}`,
	"/api/v1/namespaces/games/secrets/zraft": `{"apiVersion": "v1", "kind": "Secret",
		"data": {"password": "b2xk", "readonly-password": "cmVhZA==", "cluster-secret": "c2hhcmVk"}}`,
	"/apis/apps/v1/namespaces/games/statefulsets/zraft": `{"apiVersion": "apps/v1", "kind": "StatefulSet", "spec": {"replicas": 5}}`,
}

func upgrade(t *testing.T, values common.Values) (map[string]string, error) {
	api := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		_, _ = w.Write([]byte(inCluster[r.URL.Path]))
	}))
	defer api.Close()
	loaded, err := loader.Load(chart)
	must(t, err)
	values, err = util.ToRenderValues(loaded, values, common.ReleaseOptions{Name: "zraft", Namespace: "games", IsUpgrade: true}, nil)
	must(t, err)
	return engine.New(&rest.Config{Host: api.URL}).RenderWithContext(context.Background(), loaded, values)
}

func TestAnUpgradeKeepsTheSecrets(t *testing.T) {
	files, err := upgrade(t, common.Values{"auth": map[string]any{"readOnlyPassword": "new"}})
	must(t, err)
	for key, want := range map[string]string{"password": "old", "readonly-password": "new", "cluster-secret": "shared"} {
		line := "\n  " + key + `: "` + base64.StdEncoding.EncodeToString([]byte(want)) + `"`
		if secret := files["zraft/templates/secret.yaml"]; !strings.Contains(secret, line) {
			t.Errorf("%s is not %q in:\n%s", key, want, secret)
		}
	}
}

func TestAnUpgradeCannotStopAMajority(t *testing.T) {
	if _, err := upgrade(t, common.Values{"replicas": 1}); err == nil || !strings.Contains(err.Error(), "would stop a majority") {
		t.Errorf("going from 5 to 1: %v", err)
	}
}
