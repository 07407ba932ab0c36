{{- if .Values.networkPolicy.enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ include "zraft.name" . }}
  labels: {{- include "zraft.labels" . | nindent 4 }}
spec:
  podSelector:
    matchLabels: {{- include "zraft.labels" . | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    # The other nodes, and the backup job.
    - from:
        - podSelector:
            matchLabels: {{- include "zraft.labels" . | nindent 14 }}
      ports: [{port: raft}, {port: resp}]
    {{- with .Values.networkPolicy.from }}
    - from: {{- toYaml . | nindent 8 }}
      ports: [{port: resp}, {port: http}]
    {{- end }}
{{- end }}
