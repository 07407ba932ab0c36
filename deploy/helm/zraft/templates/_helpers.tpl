{{/* Short enough for a StatefulSet's and a CronJob's suffixes. */}}
{{- define "zraft.name" -}}
{{- .Values.fullnameOverride | default (ternary .Release.Name (printf "%s-zraft" .Release.Name) (contains "zraft" .Release.Name)) | trunc 44 | trimSuffix "-" -}}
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

{{/* Takes a shard's number and "voter" or "replica", and gives the suffix of that StatefulSet. */}}
{{- define "zraft.suffix" -}}
{{- if index . 0 -}}
-s{{ index . 0 }}{{ ternary "-r" "" (eq (index . 1) "replica") }}
{{- else if eq (index . 1) "replica" -}}
-replica
{{- end -}}
{{- end -}}

{{/* Takes the same, and gives the label that tells its pods from all others. */}}
{{- define "zraft.component" -}}
{{- index . 1 }}{{ if index . 0 }}-s{{ index . 0 }}{{ end -}}
{{- end -}}

{{- define "zraft.accountName" -}}
{{- .Values.serviceAccount.name | default (ternary (include "zraft.name" .) "default" .Values.serviceAccount.create) -}}
{{- end -}}

{{/* "helm upgrade --reuse-values" brings none of the defaults that the installed chart lacked. */}}
{{- define "zraft.defaults" -}}
{{- range $key, $default := .Files.Get "files/added-values.yaml" | fromYaml -}}
{{- $value := get $.Values $key -}}
{{- if not (hasKey $.Values $key) -}}
{{- $_ := set $.Values $key $default -}}
{{- else if has $key (list "serviceAccount" "disruptionBudget") -}}
{{- $_ := set $.Values $key (mergeOverwrite $default $value) -}}
{{- end -}}
{{- end -}}
{{- end -}}

{{/* A value as it was typed. YAML takes bare digits for a number, and some it changes. */}}
{{- define "zraft.text" -}}
{{- if kindIs "float64" . -}}
{{- if or (ne . (floor .)) (gt . 9e15) -}}
{{- fail "A password, secret or tag that looks like a number needs quotes, or --set-string." -}}
{{- end -}}
{{- printf "%.0f" . -}}
{{- else if not (kindIs "invalid" .) -}}
{{- . -}}
{{- end -}}
{{- end -}}

{{/* Takes an amount of memory in Mi or Gi, and gives 0 for any other. */}}
{{- define "zraft.mebibytes" -}}
{{- if regexMatch "^[0-9.]+[MG]i$" (toString .) -}}
{{- mulf (regexFind "^[0-9.]+" .) (ternary 1024 1 (hasSuffix "Gi" .)) | int -}}
{{- else }}0{{ end -}}
{{- end -}}

{{/* Takes resources and a percentage of their memory limit. */}}
{{- define "zraft.memoryShare" -}}
{{- printf "%dMiB" (div (mul (include "zraft.mebibytes" (index . 0).limits.memory) (index . 1)) 100) -}}
{{- end -}}

{{/* Takes the context and the labels that select the pods. */}}
{{- define "zraft.podLabels" -}}
{{- $labels := merge (index . 1) (include "zraft.labels" (index . 0) | fromYaml) -}}
{{- range $key, $value := (index . 0).Values.podLabels -}}
{{- $labels = merge $labels (dict $key (include "zraft.text" $value)) -}}
{{- end -}}
{{- toYaml $labels -}}
{{- end -}}

{{/* What the pods of the nodes and of the jobs share. */}}
{{- define "zraft.podSettings" -}}
serviceAccountName: {{ include "zraft.accountName" . }}
enableServiceLinks: false
securityContext: {{- toYaml .Values.podSecurityContext | nindent 2 }}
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
image: {{ printf "%s:%s" .Values.image.repository (include "zraft.text" .Values.image.tag | default .Chart.AppVersion) | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
securityContext: {{- toYaml .Values.securityContext | nindent 2 }}
{{- end -}}

{{/* With these, operator commands need no flags. */}}
{{- define "zraft.clientEnv" -}}
- {name: ZRAFT_PASSWORD_FILE, value: /auth/password}
- {name: ZRAFT_PREVIOUS_PASSWORD_FILE, value: /auth/previous-password}
{{- if .Values.tls.secretName }}
{{- $name := include "zraft.name" . }}
{{- $full := printf "%s.%s" $name .Release.Namespace }}
- {name: ZRAFT_TLS_CA, value: /tls/ca.crt}
- {name: ZRAFT_TLS_SERVER_NAME, value: {{ .Values.tls.serverName | default (printf "%s,%s,%[2]s.svc,%[2]s.svc.cluster.local" $name $full) | quote }}}
{{- end }}
{{- end -}}

{{/* Takes the context and resources, and gives a pod that mounts the backups' claim and ends. */}}
{{- define "zraft.claimPod" -}}
{{- $resources := index . 1 -}}
{{- with index . 0 -}}
metadata:
  labels: {{- include "zraft.podLabels" (list . (dict "app.kubernetes.io/component" "claim")) | nindent 4 }}
spec:
  {{- include "zraft.podSettings" . | nindent 2 }}
  automountServiceAccountToken: false
  restartPolicy: Never
  containers:
    - name: claim
      {{- include "zraft.containerSettings" . | nindent 6 }}
      args: [version]
      resources: {{- toYaml $resources | nindent 8 }}
      volumeMounts:
        - {name: backups, mountPath: /data}
  volumes:
    - name: backups
      persistentVolumeClaim:
        claimName: {{ include "zraft.name" . }}-backup
{{- end -}}
{{- end -}}
