# Voters: 1, 3, 5 or 7. A cluster survives the loss of fewer than half of them.
replicas: 3

# Groups of that many voters, each with a part of the keys. It can rise, but never fall.
shards: 1

# Databases to keep on one shard, such as ["0"] or ["0 except board:", "1"]. A cluster of one shard
# finds those by itself. Taking a rule out of this list does not end it, but "0 off" does.
together: []

# Nodes of each shard that serve every command but never vote, behind the Service NAME-read.
readReplicas: 0

# Build it with "make image IMAGE=...", and push it where your cluster can pull it.
image:
  repository: zraft
  # By default, the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
  pullSecrets: []

# What the objects are called, instead of a name made from the release's. It cannot change later.
fullnameOverride: ""

auth:
  # A Secret with the keys password, readonly-password and cluster-secret. Without
  # one, the chart makes up what is left empty below, and keeps it across upgrades.
  # Tools that only render the chart, such as Argo CD, need an existing Secret.
  existingSecret: ""
  password: ""
  readOnlyPassword: ""
  clusterSecret: ""
  # A second full password. By default, the one that the last upgrade replaced, if it did.
  # In an existing Secret, that is previous-password, beside previous-cluster-secret.
  previousPassword: ""

tls:
  # A Secret with tls.crt, tls.key and ca.crt, valid for the client Service's name.
  # It turns on TLS for RESP and HTTP. Traffic between nodes always has TLS.
  secretName: ""
  # A name in that certificate, if it is none of the Service's own.
  serverName: ""

storage:
  size: 10Gi
  className: ""

# Go's memory limit is 90% of the limit here, which must be in Mi or Gi. The memory
# request is the limit, unless you set a lower one.
resources:
  requests:
    cpu: 500m
  limits:
    memory: 1Gi

# What differs from that for read replicas.
readReplicaResources: {}

# Growing writes are refused above this. The default is 40% of the memory limit,
# as a node holds two copies of the data while it installs a snapshot.
maxMemory: ""

# More flags for "zraft serve".
extraArgs: []
extraEnv: []
extraVolumes: []
extraVolumeMounts: []

serviceAccount:
  create: true
  name: ""
  annotations: {}
  # Let it read these StatefulSets and their Namespace. Without that, a pod learns that it is
  # no longer wanted from a ConfigMap, which takes a minute, and "kubectl scale" does not work.
  role: true

# On OpenShift, set runAsUser, runAsGroup and fsGroup to null.
podSecurityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile:
    type: RuntimeDefault
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities:
    drop: [ALL]

# Timings to change, such as periodSeconds.
probes:
  startup: {}
  liveness: {}
  readiness: {}

disruptionBudget:
  enabled: true
  maxUnavailable: 1

# A stopping pod waits for most of this, if the others cannot spare it.
terminationGracePeriodSeconds: 600

service:
  type: ClusterIP
  # ClientIP takes all the connections of one client to one node.
  sessionAffinity: ""
  annotations: {}

# Whether two voters on one host are forbidden (DoNotSchedule) or only avoided.
spread:
  hosts: ScheduleAnyway
  zones: ScheduleAnyway

nodeSelector: {}
tolerations: []
affinity: {}
podAnnotations: {}
podLabels: {}
priorityClassName: ""

networkPolicy:
  enabled: false
  # Who may reach RESP and HTTP, Prometheus included. By default, this namespace.
  from:
    - podSelector: {}

# These need the Prometheus Operator.
serviceMonitor:
  enabled: false
  labels: {}
  # Also install the alert rules.
  alerts: true

backup:
  enabled: false
  schedule: "17 3 * * *"
  keep: 7
  # Where the files go. The chart makes a claim of this size unless one is named.
  existingClaim: ""
  size: 10Gi
  # Or they go to s3://BUCKET/PREFIX. The Secret has AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.
  s3:
    url: ""
    endpoint: ""
    region: ""
    existingSecret: ""
    # Where requests name the bucket: path or virtual. By default, as the endpoint suggests.
    addressing: ""
    # A Secret whose ca.crt signs the store's certificate, if no public authority does.
    caSecret: ""
  # An alert fires when the last good backup is older. It needs kube-state-metrics.
  maxAgeHours: 26
  # What "kubectl create job --from=cronjob/NAME-restore" does: by default, it loads the
  # newest backup into a cluster that is empty.
  restore:
    name: ""
    force: false
    # Patterns, to bring back only the keys that match.
    keys: []
  resources: {}
