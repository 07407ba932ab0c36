# The defaults in values.yaml that chart 0.1.0 lacks. See zraft.defaults.
shards: 1
serviceAccount:
  create: true
  name: ""
  annotations: {}
  role: true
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
probes:
  startup: {}
  liveness: {}
  readiness: {}
disruptionBudget:
  enabled: true
  maxUnavailable: 1
terminationGracePeriodSeconds: 600
readReplicaResources: {}
