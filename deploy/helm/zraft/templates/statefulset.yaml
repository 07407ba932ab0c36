{{- $name := include "zraft.name" . }}
{{- $running := dig "spec" "replicas" 0 (lookup "apps/v1" "StatefulSet" .Release.Namespace $name) }}
{{- if le (int .Values.replicas) (div $running 2) }}
{{- fail (printf "Going from %v voters to %v at once would stop a majority. See Scaling in docs/kubernetes.md." $running .Values.replicas) }}
{{- end }}
{{- range $component, $set := dict "voter" (list "" .Values.replicas) "replica" (list "-replica" .Values.readReplicas) }}
{{- if index $set 1 }}
{{- with $ }}
{{- $scheme := ternary "HTTP" "HTTPS" (empty .Values.tls.secretName) }}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ $name }}{{ index $set 0 }}
  labels: {{- include "zraft.labels" . | nindent 4 }}
spec:
  serviceName: {{ $name }}-peers
  replicas: {{ index $set 1 }}
  # No pod is ready until a majority runs, so none may wait for another.
  podManagementPolicy: Parallel
  selector:
    matchLabels: {{- include "zraft.labels" . | nindent 6 }}
      app.kubernetes.io/component: {{ $component }}
  template:
    metadata:
      labels: {{- include "zraft.labels" . | nindent 8 }}
        app.kubernetes.io/component: {{ $component }}
        zraft/node: "true"
      {{- with .Values.podAnnotations }}
      annotations: {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      {{- include "zraft.podSettings" . | nindent 6 }}
      terminationGracePeriodSeconds: 30
      topologySpreadConstraints:
        {{- range $key, $rule := dict "kubernetes.io/hostname" .Values.spread.hosts "topology.kubernetes.io/zone" .Values.spread.zones }}
        - topologyKey: {{ $key }}
          maxSkew: 1
          whenUnsatisfiable: {{ $rule }}
          labelSelector:
            matchLabels: {{- include "zraft.labels" $ | nindent 14 }}
              app.kubernetes.io/component: {{ $component }}
        {{- end }}
      containers:
        - name: zraft
          {{- include "zraft.containerSettings" . | nindent 10 }}
          args:
            - serve
            - --data-dir=/data/node
            - --resp-addr=:6379
            - --http-addr=:7512
            - --raft-addr=:7400
            - --advertise=$(POD_NAME).{{ $name }}-peers:7400
            - --peers={{ include "zraft.addresses" (list . "" (min .Values.replicas 3)) }}
            - --members-file=/members/members
            - --max-memory={{ .Values.maxMemory | default (include "zraft.memoryShare" (list . 40)) }}
            - --log-format=json
            {{- if eq $component "replica" }}
            - --non-voter
            {{- end }}
            {{- if .Values.tls.secretName }}
            - --tls-cert=/tls/tls.crt
            - --tls-key=/tls/tls.key
            {{- end }}
            {{- range .Values.extraArgs }}
            - {{ . | quote }}
            {{- end }}
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            - {name: GOMEMLIMIT, value: {{ include "zraft.memoryShare" (list . 90) }}}
            {{- include "zraft.clientEnv" . | nindent 12 }}
            - name: ZRAFT_READONLY_PASSWORD
              valueFrom:
                secretKeyRef: {name: {{ include "zraft.secretName" . }}, key: readonly-password, optional: true}
            - name: ZRAFT_CLUSTER_SECRET
              valueFrom:
                secretKeyRef: {name: {{ include "zraft.secretName" . }}, key: cluster-secret}
          ports:
            - {name: resp, containerPort: 6379}
            - {name: http, containerPort: 7512}
            - {name: raft, containerPort: 7400}
          # Only readiness depends on other nodes, so a cold start cannot deadlock.
          startupProbe:
            httpGet: {path: /healthz, port: http, scheme: {{ $scheme }}}
            periodSeconds: 2
            failureThreshold: 300
          livenessProbe:
            httpGet: {path: /healthz, port: http, scheme: {{ $scheme }}}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: http, scheme: {{ $scheme }}}
            periodSeconds: 2
            timeoutSeconds: 2
          lifecycle:
            # Time for the Service to stop sending new connections here.
            preStop:
              sleep: {seconds: 3}
          resources: {{- toYaml .Values.resources | nindent 12 }}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: members, mountPath: /members, readOnly: true}
            {{- if .Values.tls.secretName }}
            - {name: tls, mountPath: /tls, readOnly: true}
            {{- end }}
      volumes:
        - name: members
          configMap: {name: {{ $name }}-members}
        {{- with .Values.tls.secretName }}
        - name: tls
          secret: {secretName: {{ . }}}
        {{- end }}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        {{- with .Values.storage.className }}
        storageClassName: {{ . | quote }}
        {{- end }}
        resources:
          requests:
            storage: {{ .Values.storage.size }}
{{- end }}
{{- end }}
{{- end }}
