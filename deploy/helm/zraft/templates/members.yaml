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
---
# A container reads these as it starts. In the pods' template, they would restart every pod when replicas changes.
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "zraft.name" . }}-founders
  labels: {{- include "zraft.labels" . | nindent 4 }}
  annotations:
    # Pods need it until they are replaced, also in a rollback to a chart without it.
    helm.sh/resource-policy: keep
data:
  {{- range $shard := until (int .Values.shards) }}
  {{- $voters := include "zraft.suffix" (list $shard "voter") }}
  founders{{ $voters }}: {{ include "zraft.addresses" (list $ $voters (min $.Values.replicas 3)) | quote }}
  {{- end }}
