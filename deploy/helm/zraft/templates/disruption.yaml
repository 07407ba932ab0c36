{{- include "zraft.defaults" . }}
{{- if .Values.disruptionBudget.enabled }}
{{- if gt (int .Values.disruptionBudget.maxUnavailable) (max 1 (div (sub (int .Values.replicas) 1) 2)) }}
{{- fail "disruptionBudget.maxUnavailable must leave a majority of the replicas." }}
{{- end }}
{{- range until (int .Values.shards) }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ include "zraft.name" $ }}{{ include "zraft.suffix" (list . "voter") }}
  labels: {{- include "zraft.labels" $ | nindent 4 }}
spec:
  maxUnavailable: {{ $.Values.disruptionBudget.maxUnavailable }}
  selector:
    matchLabels: {{- include "zraft.labels" $ | nindent 6 }}
      app.kubernetes.io/component: {{ include "zraft.component" (list . "voter") }}
{{- end }}
{{- end }}
