# Rendered from deploy/helm by "make manifests". docs/kubernetes.md says how to apply it.
---
# Source: zraft/templates/disruption.yaml
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: zraft
  labels:
    app.kubernetes.io/name: zraft
    app.kubernetes.io/instance: "zraft"
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: zraft
      app.kubernetes.io/instance: "zraft"
      app.kubernetes.io/component: voter

---
# Source: zraft/templates/account.yaml
apiVersion: v1
kind: ServiceAccount
metadata:
  name: zraft
  labels:
    app.kubernetes.io/name: zraft
    app.kubernetes.io/instance: "zraft"
  annotations:
    helm.sh/resource-policy: keep

---
# Source: zraft/templates/members.yaml
# The nodes that should exist, for a pod that cannot read its StatefulSet.
apiVersion: v1
kind: ConfigMap
metadata:
  name: zraft-members
  labels:
    app.kubernetes.io/name: zraft
    app.kubernetes.io/instance: "zraft"
data:
  members: |
    zraft-0.zraft-peers:7400
    zraft-1.zraft-peers:7400
    zraft-2.zraft-peers:7400

---
# Source: zraft/templates/members.yaml
# A container reads these as it starts. In the pods' template, they would restart every pod when replicas changes.
apiVersion: v1
kind: ConfigMap
metadata:
  name: zraft-founders
  labels:
    app.kubernetes.io/name: zraft
    app.kubernetes.io/instance: "zraft"
  annotations:
    # Pods need it until they are replaced, also in a rollback to a chart without it.
    helm.sh/resource-policy: keep
data:
  founders: "zraft-0.zraft-peers:7400,zraft-1.zraft-peers:7400,zraft-2.zraft-peers:7400"

---
# Source: zraft/templates/account.yaml
# A stopping pod reads its StatefulSet, to tell a departure from a restart.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: zraft
  labels:
    app.kubernetes.io/name: zraft
    app.kubernetes.io/instance: "zraft"
  annotations:
    helm.sh/resource-policy: keep
rules:
  - apiGroups: [apps]
    resources: [statefulsets]
    resourceNames:
      - zraft
      - zraft-replica
    verbs: [get]
  # A Role can grant only its own namespace. While that is being deleted, pods wait for nobody.
  - apiGroups: [""]
    resources: [namespaces]
    verbs: [get]

---
# Source: zraft/templates/account.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: zraft
  labels:
    app.kubernetes.io/name: zraft
    app.kubernetes.io/instance: "zraft"
  annotations:
    helm.sh/resource-policy: keep
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: zraft}
subjects:
  - {kind: ServiceAccount, name: zraft}

---
# Source: zraft/templates/services.yaml
# Nodes must find each other before any of them can be ready.
apiVersion: v1
kind: Service
metadata:
  name: zraft-peers
  labels:
    app.kubernetes.io/name: zraft
    app.kubernetes.io/instance: "zraft"
    app.kubernetes.io/component: peers
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: zraft
    app.kubernetes.io/instance: "zraft"
    zraft/node: "true"
  ports:
    - {name: raft, port: 7400, targetPort: raft}
    - {name: http, port: 7512, targetPort: http}

---
# Source: zraft/templates/services.yaml
apiVersion: v1
kind: Service
metadata:
  name: zraft
  labels:
    app.kubernetes.io/name: zraft
    app.kubernetes.io/instance: "zraft"
spec:
  type: ClusterIP
  selector:
    app.kubernetes.io/name: zraft
    app.kubernetes.io/instance: "zraft"
    app.kubernetes.io/component: voter
  ports:
    - {name: resp, port: 6379, targetPort: resp}
    - {name: http, port: 7512, targetPort: http}

---
# Source: zraft/templates/statefulset.yaml
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: zraft
  labels:
    app.kubernetes.io/name: zraft
    app.kubernetes.io/instance: "zraft"
spec:
  serviceName: zraft-peers
  replicas: 3
  # No pod is ready until a majority runs, so none may wait for another.
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      app.kubernetes.io/name: zraft
      app.kubernetes.io/instance: "zraft"
      app.kubernetes.io/component: voter
  template:
    metadata:
      labels:
        app.kubernetes.io/component: voter
        app.kubernetes.io/instance: zraft
        app.kubernetes.io/name: zraft
        zraft/node: "true"
        zraft/role: voter
    spec:
      serviceAccountName: zraft
      enableServiceLinks: false
      securityContext:
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        runAsGroup: 65532
        runAsNonRoot: true
        runAsUser: 65532
        seccompProfile:
          type: RuntimeDefault
      automountServiceAccountToken: true
      terminationGracePeriodSeconds: 600
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: zraft
              app.kubernetes.io/instance: "zraft"
              app.kubernetes.io/component: voter
        - topologyKey: topology.kubernetes.io/zone
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: zraft
              app.kubernetes.io/instance: "zraft"
              app.kubernetes.io/component: voter
      containers:
        - name: zraft
          image: "zraft:0.3.0"
          imagePullPolicy: IfNotPresent
          securityContext:
            allowPrivilegeEscalation: false
            capabilities:
              drop:
              - ALL
            readOnlyRootFilesystem: true
          args:
            - serve
            - --data-dir=/data/node
            - --resp-addr=:6379
            - --http-addr=:7512
            - --raft-addr=:7400
            - --advertise=$(POD_NAME).zraft-peers:7400
            - --peers=$(FOUNDERS)
            - --members-file=/members/members
            - --readonly-password-file=/auth/readonly-password
            - --cluster-secret-file=/auth/cluster-secret
            - --max-memory=409MiB
            - --log-format=json
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            - name: FOUNDERS
              valueFrom:
                configMapKeyRef: {name: zraft-founders, key: founders}
            - {name: GOMEMLIMIT, value: 921MiB}
            # As variables, which the first release ignores, so that its image still runs.
            - {name: ZRAFT_STATEFULSETS, value: "zraft,zraft-replica"}
            - {name: ZRAFT_STOP_TIMEOUT, value: 580s}
            - {name: ZRAFT_OPTIONAL_READONLY_PASSWORD, value: "true"}
            - {name: ZRAFT_PREVIOUS_CLUSTER_SECRET_FILE, value: /auth/previous-cluster-secret}
            - {name: ZRAFT_PASSWORD_FILE, value: /auth/password}
            - {name: ZRAFT_PREVIOUS_PASSWORD_FILE, value: /auth/previous-password}
          ports:
            - {name: resp, containerPort: 6379}
            - {name: http, containerPort: 7512}
            - {name: raft, containerPort: 7400}
          # Only readiness depends on other nodes, so a cold start cannot deadlock.
          startupProbe:
            httpGet: {path: /healthz, port: http, scheme: HTTP}
            failureThreshold: 300
            periodSeconds: 2
          livenessProbe:
            httpGet: {path: /healthz, port: http, scheme: HTTP}
            failureThreshold: 6
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: http, scheme: HTTP}
            periodSeconds: 2
            timeoutSeconds: 2
          lifecycle:
            # Time for the Service to stop sending new connections here.
            preStop:
              sleep: {seconds: 3}
          resources:
            limits:
              memory: 1Gi
            requests:
              cpu: 500m
              memory: 1Gi
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: members, mountPath: /members, readOnly: true}
            - {name: auth, mountPath: /auth, readOnly: true}
      volumes:
        - name: auth
          secret: {secretName: zraft}
        - name: members
          configMap: {name: zraft-members}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            storage: 10Gi
