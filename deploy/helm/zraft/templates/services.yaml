{{- include "zraft.defaults" . }}
{{- $name := include "zraft.name" . }}
# Nodes must find each other before any of them can be ready.
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}-peers
  labels: {{- include "zraft.labels" . | nindent 4 }}
    app.kubernetes.io/component: peers
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {{- include "zraft.labels" . | nindent 4 }}
    zraft/node: "true"
  ports:
    - {name: raft, port: 7400, targetPort: raft}
    - {name: http, port: 7512, targetPort: http}
{{- range $component, $suffix := dict "voter" "" "replica" "-read" }}
{{- if or (eq $component "voter") $.Values.readReplicas }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}{{ $suffix }}
  labels: {{- include "zraft.labels" $ | nindent 4 }}
  {{- with $.Values.service.annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  type: {{ $.Values.service.type }}
  {{- with $.Values.service.sessionAffinity }}
  sessionAffinity: {{ . }}
  {{- end }}
  selector: {{- include "zraft.labels" $ | nindent 4 }}
    {{- /* Pods of chart 0.1.0 have no role. */}}
    {{ ternary "zraft/role" "app.kubernetes.io/component" (gt (int $.Values.shards) 1) }}: {{ $component }}
  ports:
    - {name: resp, port: 6379, targetPort: resp}
    - {name: http, port: 7512, targetPort: http}
{{- end }}
{{- end }}
