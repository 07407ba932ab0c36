{{- include "zraft.defaults" . }}
{{- if .Values.backup.enabled }}
{{- $name := include "zraft.name" . }}
{{- $backup := .Values.backup }}
{{- $s3 := $backup.s3 | default dict }}
{{- $restore := $backup.restore | default dict }}
{{- $place := $s3.url | default "/data" | trimSuffix "/" }}
{{- $resources := $backup.resources | default (dict "requests" (dict "cpu" "100m" "memory" "64Mi") "limits" (dict "memory" "256Mi")) }}
{{- range $job := list "backup" "restore" }}
{{- with $ }}
---
apiVersion: batch/v1
kind: CronJob
metadata:
  name: {{ $name }}-{{ $job }}
  labels: {{- include "zraft.labels" . | nindent 4 }}
spec:
  {{- if eq $job "backup" }}
  schedule: {{ $backup.schedule | quote }}
  {{- else }}
  # Only a template for "kubectl create job --from". That day never comes.
  schedule: "0 0 31 2 *"
  suspend: true
  {{- end }}
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: {{ ternary 3 0 (eq $job "backup") }}
      activeDeadlineSeconds: 3600
      template:
        metadata:
          labels: {{- include "zraft.podLabels" (list . (dict "app.kubernetes.io/component" $job)) | nindent 12 }}
        spec:
          {{- include "zraft.podSettings" . | nindent 10 }}
          automountServiceAccountToken: false
          restartPolicy: Never
          containers:
            - name: {{ $job }}
              {{- include "zraft.containerSettings" . | nindent 14 }}
              {{- if eq $job "backup" }}
              args: [backup, "--addr={{ $name }}:6379", "--keep={{ int $backup.keep }}", {{ $place | quote }}]
              {{- else }}
              args:
                - restore
                - --addr={{ $name }}:6379
                - --force={{ $restore.force | default false }}
                - "{{ $place }}/{{ $restore.name }}"
                {{- range $restore.keys }}
                - {{ print "--key=" . | replace "$" "$$" | quote }}
                {{- end }}
              {{- end }}
              env: {{- include "zraft.clientEnv" . | nindent 16 }}
                {{- range $variable, $value := dict "AWS_ENDPOINT_URL" $s3.endpoint "AWS_REGION" $s3.region "ZRAFT_S3_ADDRESSING" $s3.addressing }}
                {{- with $value }}
                - {name: {{ $variable }}, value: {{ . | quote }}}
                {{- end }}
                {{- end }}
                {{- if $s3.caSecret }}
                - {name: AWS_CA_BUNDLE, value: /s3/ca.crt}
                {{- end }}
              {{- with $s3.existingSecret }}
              envFrom:
                - secretRef: {name: {{ . | quote }}}
              {{- end }}
              resources: {{- $resources | toYaml | nindent 16 }}
              volumeMounts:
                - {name: auth, mountPath: /auth, readOnly: true}
                {{- if not $s3.url }}
                - {name: backups, mountPath: /data}
                {{- end }}
                {{- if $s3.caSecret }}
                - {name: s3, mountPath: /s3, readOnly: true}
                {{- end }}
                {{- if .Values.tls.secretName }}
                - {name: tls, mountPath: /tls, readOnly: true}
                {{- end }}
          volumes:
            - name: auth
              secret:
                secretName: {{ include "zraft.secretName" . }}
                optional: true
                items: [{key: password, path: password}, {key: previous-password, path: previous-password}]
            {{- if not $s3.url }}
            - name: backups
              persistentVolumeClaim:
                claimName: {{ $backup.existingClaim | default (printf "%s-backup" $name) }}
            {{- end }}
            {{- with $s3.caSecret }}
            - name: s3
              secret:
                secretName: {{ . | quote }}
                items: [{key: ca.crt, path: ca.crt}]
            {{- end }}
            {{- with .Values.tls.secretName }}
            - name: tls
              secret:
                secretName: {{ . }}
                items: [{key: ca.crt, path: ca.crt}]
            {{- end }}
{{- end }}
{{- end }}
{{- if not (or $backup.existingClaim $s3.url) }}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: {{ $name }}-backup
  labels: {{- include "zraft.labels" . | nindent 4 }}
  annotations:
    helm.sh/resource-policy: keep
spec:
  accessModes: [ReadWriteOnce]
  {{- with .Values.storage.className }}
  storageClassName: {{ . | quote }}
  {{- end }}
  resources:
    requests:
      storage: {{ $backup.size }}
{{- $pod := include "zraft.claimPod" (list . $resources) }}
---
# Some storage classes bind a claim only when a pod mounts it, and "helm --wait" waits for that.
# A Job's pod cannot be changed, so the name follows it.
apiVersion: batch/v1
kind: Job
metadata:
  name: {{ $name }}-claim-{{ sha256sum $pod | trunc 8 }}
  labels: {{- include "zraft.labels" . | nindent 4 }}
spec:
  template: {{- $pod | nindent 4 }}
{{- end }}
{{- end }}
