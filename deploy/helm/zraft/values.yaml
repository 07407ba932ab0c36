# Voters: 1, 3, 5 or 7. A cluster survives the loss of fewer than half of them.
# Change the number here and not with "kubectl scale", so that the nodes hear of it.
replicas: 3

# Nodes that serve every command but never vote, behind the Service NAME-read.
readReplicas: 0

# Build it with "make image IMAGE=...", and push it where your cluster can pull it.
image:
  repository: zraft
  tag: latest
  pullPolicy: IfNotPresent
  pullSecrets: []

auth:
  # A Secret with the keys password, readonly-password and cluster-secret. Without
  # one, the chart makes up what is left empty below, and keeps it across upgrades.
  # Tools that only render the chart, such as Argo CD, need an existing Secret.
  existingSecret: ""
  password: ""
  readOnlyPassword: ""

tls:
  # A Secret with tls.crt, tls.key and ca.crt, valid for the client Service's name.
  # It turns on TLS for RESP and HTTP. Traffic between nodes always has TLS.
  secretName: ""

storage:
  size: 10Gi
  className: ""

# Go's memory limit is 90% of the limit here, which must be in Mi or Gi.
resources:
  requests:
    cpu: 500m
    memory: 1Gi
  limits:
    memory: 1Gi

# Growing writes are refused above this. The default is 40% of the memory limit,
# as a node holds two copies of the data while it installs a snapshot.
maxMemory: ""

# More flags for "zraft serve".
extraArgs: []

service:
  type: ClusterIP
  annotations: {}

# Whether two voters on one host are forbidden (DoNotSchedule) or only avoided.
spread:
  hosts: ScheduleAnyway
  zones: ScheduleAnyway

nodeSelector: {}
tolerations: []
podAnnotations: {}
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
