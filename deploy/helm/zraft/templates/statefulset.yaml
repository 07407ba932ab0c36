{{- include "zraft.defaults" . }}
{{- $name := include "zraft.name" . }}
{{- /* Pods of chart 0.1.0 stay voters until well after they have stopped. */}}
{{- $running := dig "spec" dict (lookup "apps/v1" "StatefulSet" .Release.Namespace $name) }}
{{- $before := int (dig "replicas" 0 $running) }}
{{- if and (lt (int .Values.replicas) $before) (not (contains "ZRAFT_STATEFULSETS" (toJson $running))) }}
{{- fail "The running pods cannot leave by themselves. Upgrade first with replicas as it is, and lower it afterwards." }}
{{- end }}
{{- if and $running (gt (int .Values.shards) 1) (not (contains "zraft/role" (toJson $running))) }}
{{- fail "The running pods know no shards. Upgrade first with shards as it is, and raise it afterwards." }}
{{- end }}
{{- if lookup "apps/v1" "StatefulSet" .Release.Namespace (printf "%s-s%d" $name (int .Values.shards)) }}
{{- fail "shards cannot fall, as shards do not merge. To shrink, restore a backup into a new release." }}
{{- end }}
{{- range $shard := until (int .Values.shards) }}
{{- $voters := include "zraft.suffix" (list $shard "voter") }}
{{- range $role, $count := dict "voter" $.Values.replicas "replica" $.Values.readReplicas }}
{{- if $count }}
{{- with $ }}
{{- $component := include "zraft.component" (list $shard $role) }}
{{- $scheme := ternary "HTTP" "HTTPS" (empty .Values.tls.secretName) }}
{{- $resources := mergeOverwrite (dict "requests" dict) (deepCopy .Values.resources) (ternary (deepCopy .Values.readReplicaResources) dict (eq $role "replica")) }}
{{- if or (not $resources.requests.memory) (gt (include "zraft.mebibytes" $resources.requests.memory | int) (include "zraft.mebibytes" $resources.limits.memory | int)) }}
{{- $_ := set $resources.requests "memory" $resources.limits.memory }}
{{- end }}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ $name }}{{ include "zraft.suffix" (list $shard $role) }}
  labels: {{- include "zraft.labels" . | nindent 4 }}
spec:
  serviceName: {{ $name }}-peers
  replicas: {{ $count }}
  # No pod is ready until a majority runs, so none may wait for another.
  podManagementPolicy: Parallel
  selector:
    matchLabels: {{- include "zraft.labels" . | nindent 6 }}
      app.kubernetes.io/component: {{ $component }}
  template:
    metadata:
      labels: {{- include "zraft.podLabels" (list . (dict "app.kubernetes.io/component" $component "zraft/node" "true" "zraft/role" $role)) | nindent 8 }}
      {{- with .Values.podAnnotations }}
      annotations: {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      {{- include "zraft.podSettings" . | nindent 6 }}
      automountServiceAccountToken: true
      terminationGracePeriodSeconds: {{ int .Values.terminationGracePeriodSeconds }}
      {{- with .Values.affinity }}
      affinity: {{- toYaml . | nindent 8 }}
      {{- end }}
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
            - --peers=$(FOUNDERS)
            {{- if $shard }}
            - --shard-of=$(FIRST_FOUNDERS)
            {{- end }}
            - --members-file=/members/members{{ $voters }}
            - --readonly-password-file=/auth/readonly-password
            - --cluster-secret-file=/auth/cluster-secret
            {{- /* By the voters' limit on every node, as each node's own limit binds all that its clients write. */}}
            - --max-memory={{ include "zraft.text" .Values.maxMemory | default (include "zraft.memoryShare" (list .Values.resources 40)) }}
            - --log-format=json
            {{- if eq $role "replica" }}
            - --non-voter
            {{- end }}
            {{- if .Values.tls.secretName }}
            - --tls-cert=/tls/tls.crt
            - --tls-key=/tls/tls.key
            {{- end }}
            {{- range .Values.together }}
            - {{ printf "--together=%v" . | quote }}
            {{- end }}
            {{- range .Values.extraArgs }}
            - {{ . | quote }}
            {{- end }}
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            - name: FOUNDERS
              valueFrom:
                configMapKeyRef: {name: {{ $name }}-founders, key: founders{{ $voters }}}
            {{- if $shard }}
            - name: FIRST_FOUNDERS
              valueFrom:
                configMapKeyRef: {name: {{ $name }}-founders, key: founders}
            {{- end }}
            - {name: GOMEMLIMIT, value: {{ include "zraft.memoryShare" (list $resources 90) }}}
            # As variables, which the first release ignores, so that its image still runs.
            - {name: ZRAFT_STATEFULSETS, value: "{{ $name }}{{ $voters }},{{ $name }}{{ include "zraft.suffix" (list $shard "replica") }}"}
            - {name: ZRAFT_STOP_TIMEOUT, value: {{ sub (int .Values.terminationGracePeriodSeconds) 20 }}s}
            - {name: ZRAFT_OPTIONAL_READONLY_PASSWORD, value: "true"}
            - {name: ZRAFT_PREVIOUS_CLUSTER_SECRET_FILE, value: /auth/previous-cluster-secret}
            {{- include "zraft.clientEnv" . | nindent 12 }}
            {{- with .Values.extraEnv }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
          ports:
            - {name: resp, containerPort: 6379}
            - {name: http, containerPort: 7512}
            - {name: raft, containerPort: 7400}
          # Only readiness depends on other nodes, so a cold start cannot deadlock.
          startupProbe:
            httpGet: {path: /healthz, port: http, scheme: {{ $scheme }}}
            {{- mergeOverwrite (dict "periodSeconds" 2 "failureThreshold" 300) (.Values.probes.startup | default dict) | toYaml | nindent 12 }}
          livenessProbe:
            httpGet: {path: /healthz, port: http, scheme: {{ $scheme }}}
            {{- mergeOverwrite (dict "timeoutSeconds" 5 "failureThreshold" 6) (.Values.probes.liveness | default dict) | toYaml | nindent 12 }}
          readinessProbe:
            httpGet: {path: /readyz, port: http, scheme: {{ $scheme }}}
            {{- mergeOverwrite (dict "periodSeconds" 2 "timeoutSeconds" 2) (.Values.probes.readiness | default dict) | toYaml | nindent 12 }}
          lifecycle:
            # Time for the Service to stop sending new connections here.
            preStop:
              sleep: {seconds: 3}
          resources: {{- toYaml $resources | nindent 12 }}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: members, mountPath: /members, readOnly: true}
            {{- if .Values.tls.secretName }}
            - {name: tls, mountPath: /tls, readOnly: true}
            {{- end }}
            - {name: auth, mountPath: /auth, readOnly: true}
            {{- with .Values.extraVolumeMounts }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
      volumes:
        - name: auth
          secret: {secretName: {{ include "zraft.secretName" . }}}
        {{- with .Values.extraVolumes }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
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
{{- end }}
