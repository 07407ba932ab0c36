{{/* Short enough for a StatefulSet's and a CronJob's suffixes. */}}
{{- define "zraft.name" -}}
{{- ternary .Release.Name (printf "%s-zraft" .Release.Name) (contains "zraft" .Release.Name) | trunc 44 | trimSuffix "-" -}}
{{- end -}}

{{- define "zraft.labels" -}}
app.kubernetes.io/name: zraft
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end -}}

{{- define "zraft.secretName" -}}
{{- .Values.auth.existingSecret | default (include "zraft.name" .) -}}
{{- end -}}

{{/* Takes the context, a StatefulSet's suffix and a count. A pod's search path completes the names. */}}
{{- define "zraft.addresses" -}}
{{- $name := include "zraft.name" (index . 0) -}}
{{- $suffix := index . 1 -}}
{{- $addresses := list -}}
{{- range until (int (index . 2)) -}}
{{- $addresses = append $addresses (printf "%s%s-%d.%s-peers:7400" $name $suffix . $name) -}}
{{- end -}}
{{- join "," $addresses -}}
{{- end -}}

{{/* Takes the context and a percentage of the memory limit. */}}
{{- define "zraft.memoryShare" -}}
{{- $limit := (index . 0).Values.resources.limits.memory -}}
{{- $mebibytes := mulf (regexFind "^[0-9.]+" $limit) (ternary 1024 1 (hasSuffix "Gi" $limit)) -}}
{{- printf "%dMiB" (int (divf (mulf $mebibytes (index . 1)) 100)) -}}
{{- end -}}

{{/* What the pods of the nodes and of the backup job share. */}}
{{- define "zraft.podSettings" -}}
automountServiceAccountToken: false
enableServiceLinks: false
securityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile:
    type: RuntimeDefault
{{- with .Values.image.pullSecrets }}
imagePullSecrets: {{- toYaml . | nindent 2 }}
{{- end }}
{{- with .Values.nodeSelector }}
nodeSelector: {{- toYaml . | nindent 2 }}
{{- end }}
{{- with .Values.tolerations }}
tolerations: {{- toYaml . | nindent 2 }}
{{- end }}
{{- with .Values.priorityClassName }}
priorityClassName: {{ . | quote }}
{{- end }}
{{- end -}}

{{- define "zraft.containerSettings" -}}
image: {{ printf "%s:%v" .Values.image.repository .Values.image.tag | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities:
    drop: [ALL]
{{- end -}}

{{/* With these, operator commands need no flags. */}}
{{- define "zraft.clientEnv" -}}
- name: ZRAFT_PASSWORD
  valueFrom:
    secretKeyRef: {name: {{ include "zraft.secretName" . }}, key: password}
{{- if .Values.tls.secretName }}
- {name: ZRAFT_TLS_CA, value: /tls/ca.crt}
- {name: ZRAFT_TLS_SERVER_NAME, value: {{ include "zraft.name" . }}}
{{- end }}
{{- end -}}
