apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ include "zraft.name" . }}
  labels: {{- include "zraft.labels" . | nindent 4 }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {{- include "zraft.labels" . | nindent 6 }}
      app.kubernetes.io/component: voter
