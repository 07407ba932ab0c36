{{- if not .Values.auth.existingSecret }}
{{- $kept := dig "data" dict (lookup "v1" "Secret" .Release.Namespace (include "zraft.name" .)) }}
apiVersion: v1
kind: Secret
metadata:
  name: {{ include "zraft.name" . }}
  labels: {{- include "zraft.labels" . | nindent 4 }}
  annotations:
    # The volumes outlive the release, and so should this.
    helm.sh/resource-policy: keep
data:
  {{- range $key, $given := dict "password" .Values.auth.password "readonly-password" .Values.auth.readOnlyPassword "cluster-secret" "" }}
  {{ $key }}: {{ $given | toString | b64enc | default (get $kept $key) | default (randAlphaNum 32 | b64enc) | quote }}
  {{- end }}
{{- end }}
