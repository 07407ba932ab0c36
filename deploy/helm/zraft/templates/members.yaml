{{- include "zraft.defaults" . -}}
# The nodes that should exist, for a pod that cannot read its StatefulSet.
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "zraft.name" . }}-members
  labels: {{- include "zraft.labels" . | nindent 4 }}
data:
  {{- range $shard := until (int .Values.shards) }}
  {{- $voters := include "zraft.suffix" (list $shard "voter") }}
  members{{ $voters }}: |
    {{- include "zraft.addresses" (list $ $voters $.Values.replicas) | replace "," "\n" | nindent 4 }}
    {{- with $.Values.readReplicas }}
    {{- include "zraft.addresses" (list $ (include "zraft.suffix" (list $shard "replica")) .) | replace "," "\n" | nindent 4 }}
    {{- end }}
  {{- end }}
