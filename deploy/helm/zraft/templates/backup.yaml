{{- if .Values.backup.enabled }}
{{- $name := include "zraft.name" . }}
apiVersion: batch/v1
kind: CronJob
metadata:
  name: {{ $name }}-backup
  labels: {{- include "zraft.labels" . | nindent 4 }}
spec:
  schedule: {{ .Values.backup.schedule | quote }}
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 3
      activeDeadlineSeconds: 3600
      template:
        metadata:
          labels: {{- include "zraft.labels" . | nindent 12 }}
            app.kubernetes.io/component: backup
        spec:
          {{- include "zraft.podSettings" . | nindent 10 }}
          restartPolicy: Never
          containers:
            - name: backup
              {{- include "zraft.containerSettings" . | nindent 14 }}
              args: [backup, "--addr={{ $name }}:6379", "--keep={{ .Values.backup.keep }}", /data]
              env: {{- include "zraft.clientEnv" . | nindent 16 }}
              resources:
                requests: {cpu: 100m, memory: 64Mi}
                limits: {memory: 128Mi}
              volumeMounts:
                - {name: backups, mountPath: /data}
                {{- if .Values.tls.secretName }}
                - {name: tls, mountPath: /tls, readOnly: true}
                {{- end }}
          volumes:
            - name: backups
              persistentVolumeClaim:
                claimName: {{ .Values.backup.existingClaim | default (printf "%s-backup" $name) }}
            {{- with .Values.tls.secretName }}
            - name: tls
              secret:
                secretName: {{ . }}
                items: [{key: ca.crt, path: ca.crt}]
            {{- end }}
{{- if not .Values.backup.existingClaim }}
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
      storage: {{ .Values.backup.size }}
{{- end }}
{{- end }}
