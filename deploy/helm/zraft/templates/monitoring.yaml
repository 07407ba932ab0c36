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
        serverName: {{ $.Values.tls.serverName | default (include "zraft.name" $) }}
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
{{- $job := printf "namespace=%q, cronjob=\"%s-backup\"" .Release.Namespace (include "zraft.name" .) }}
{{- $age := printf "> %d * 3600" (int (.Values.backup.maxAgeHours | default 26)) }}
spec: {{- .Files.Get "files/alerts.yaml" | replace `cronjob=~".*zraft.*-backup"` $job | replace "> 26 * 3600" $age | nindent 2 }}
{{- end }}
{{- end }}
