# The nodes that should exist, for a pod that cannot read its StatefulSet.
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "zraft.name" . }}-members
  labels: {{- include "zraft.labels" . | nindent 4 }}
data:
  members: |
    {{- include "zraft.addresses" (list . "" .Values.replicas) | replace "," "\n" | nindent 4 }}
    {{- with .Values.readReplicas }}
    {{- include "zraft.addresses" (list $ "-replica" .) | replace "," "\n" | nindent 4 }}
    {{- end }}
