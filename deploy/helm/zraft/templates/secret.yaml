{{- if not .Values.auth.existingSecret }}
{{- $auth := .Values.auth }}
{{- $kept := dig "data" dict (lookup "v1" "Secret" .Release.Namespace (include "zraft.name" .)) }}
{{- $data := dict }}
{{- range $key, $given := dict "password" $auth.password "readonly-password" $auth.readOnlyPassword "cluster-secret" $auth.clusterSecret }}
{{- $_ := set $data $key (include "zraft.text" $given | b64enc | default (get $kept $key) | default (randAlphaNum 32 | b64enc)) }}
{{- end }}
{{- /* What an upgrade replaces stays good until the next one. */}}
{{- range $key := list "password" "cluster-secret" }}
{{- $_ := set $data (print "previous-" $key) (ternary "" (get $kept $key) (eq (get $kept $key) (get $data $key))) }}
{{- end }}
{{- with include "zraft.text" $auth.previousPassword }}
{{- $_ := set $data "previous-password" (b64enc .) }}
{{- end }}
apiVersion: v1
kind: Secret
metadata:
  name: {{ include "zraft.name" . }}
  labels: {{- include "zraft.labels" . | nindent 4 }}
  annotations:
    # The volumes outlive the release, and so should this.
    helm.sh/resource-policy: keep
data:
  {{- range $key, $value := $data }}
  {{ $key }}: {{ $value | quote }}
  {{- end }}
{{- end }}
