# docs/runbook.md has a recipe for each of these.
groups:
  - name: zraft
    rules:
      - alert: ZraftNoLeader
        expr: max by (namespace, job) (zraft_has_leader) == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: The cluster has no leader, and answers only stale reads.
      - alert: ZraftShardDown
        expr: max by (namespace, job, slots) (zraft_shard_up and on (namespace, job, instance) zraft_shards > 1) == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "The shard with the slots {{ $labels.slots }} has no leader, and its keys are out of reach."
      - alert: ZraftMemberUnreachable
        expr: max by (namespace, job) (zraft_members_unreachable) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A member does not answer the leader. Losing another may stop the cluster.
      - alert: ZraftNodeNotReady
        expr: zraft_ready == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} runs but is not ready. Its log says why."
      - alert: ZraftFollowerLagging
        expr: zraft_follower_lag_entries > 5000
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.member }} is not keeping up with the leader."
      - alert: ZraftFrequentElections
        expr: max by (namespace, job) (increase(zraft_leader_changes_total[15m])) > 8
        labels: {severity: warning}
        annotations:
          summary: The leader keeps changing.
      - alert: ZraftSlowDisk
        expr: histogram_quantile(0.99, rate(zraft_log_sync_duration_seconds_bucket[5m])) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Syncs on {{ $labels.instance }} take over 100 ms."
      - alert: ZraftCommandsFailing
        expr: sum by (namespace, job) (rate(zraft_errors_total{kind=~"CLUSTERDOWN|UNCERTAIN"}[1m])) > 0
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: Clients get CLUSTERDOWN or UNCERTAIN.
      - alert: ZraftMemoryNearlyFull
        expr: zraft_data_bytes / (zraft_max_memory_bytes > 0) > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} will soon refuse growing writes."
      - alert: ZraftSnapshotsFailing
        expr: increase(zraft_snapshot_failures_total[15m]) > 2
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot take snapshots, so its log grows."
      - alert: ZraftClockWasWrong
        expr: zraft_clock_ahead_seconds > 0 or increase(zraft_clock_setbacks_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: Most voters' clocks were ahead, so keys may have expired and boards been reset early.
      - alert: ZraftClientsNearLimit
        expr: zraft_clients / zraft_max_clients > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} will soon refuse connections."

      - alert: ZraftBackupTooOld
        expr: >-
          time() - (max by (namespace, cronjob) (kube_cronjob_status_last_successful_time{cronjob=~".*zraft.*-backup"})
          or max by (namespace, cronjob) (kube_cronjob_created{cronjob=~".*zraft.*-backup"})) > 26 * 3600
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.cronjob }} has not made a good backup for too long."
