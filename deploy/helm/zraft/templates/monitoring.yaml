{{- if .Values.serviceMonitor.enabled }}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: {{ include "zraft.name" . }}
  labels: {{- mustMerge (include "zraft.labels" . | fromYaml) .Values.serviceMonitor.labels | toYaml | nindent 4 }}
spec:
  # The headless Service, since an unready node is the one to watch.
  selector:
    matchLabels: {{- include "zraft.labels" . | nindent 6 }}
      app.kubernetes.io/component: peers
  endpoints:
    - port: http
      interval: 15s
      {{- with .Values.tls.secretName }}
      scheme: https
      tlsConfig:
        serverName: {{ include "zraft.name" $ }}
        ca:
          secret: {name: {{ . }}, key: ca.crt}
      {{- end }}
{{- if .Values.serviceMonitor.alerts }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ include "zraft.name" . }}
  labels: {{- mustMerge (include "zraft.labels" . | fromYaml) .Values.serviceMonitor.labels | toYaml | nindent 4 }}
spec: {{- .Files.Get "files/alerts.yaml" | nindent 2 }}
{{- end }}
{{- end }}
