# The nodes that should exist. The leader admits no others, and removes a member
# that is not here once its pod has stopped. That tells a departure from a restart.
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
