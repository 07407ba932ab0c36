{{- include "zraft.defaults" . }}
{{- $name := include "zraft.name" . }}
{{- $account := .Values.serviceAccount }}
{{- /* These are kept, as pods need them while they stop, also in a rollback to a chart without them. */}}
{{- if $account.create }}
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ include "zraft.accountName" . }}
  labels: {{- include "zraft.labels" . | nindent 4 }}
  annotations: {{- merge (dict "helm.sh/resource-policy" "keep") ($account.annotations | default dict) | toYaml | nindent 4 }}
{{- end }}
{{- if $account.role }}
---
# A stopping pod reads its StatefulSet, to tell a departure from a restart.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: {{ $name }}
  labels: {{- include "zraft.labels" . | nindent 4 }}
  annotations:
    helm.sh/resource-policy: keep
rules:
  - apiGroups: [apps]
    resources: [statefulsets]
    resourceNames:
      {{- range $shard := until (int .Values.shards) }}
      {{- range list "voter" "replica" }}
      - {{ $name }}{{ include "zraft.suffix" (list $shard .) }}
      {{- end }}
      {{- end }}
    verbs: [get]
  # A Role can grant only its own namespace. While that is being deleted, pods wait for nobody.
  - apiGroups: [""]
    resources: [namespaces]
    verbs: [get]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: {{ $name }}
  labels: {{- include "zraft.labels" . | nindent 4 }}
  annotations:
    helm.sh/resource-policy: keep
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ $name }}}
subjects:
  - {kind: ServiceAccount, name: {{ include "zraft.accountName" . }}}
{{- end }}
