rule_files: [../../deploy/helm/zraft/files/alerts.yaml]
evaluation_interval: 15s
tests:
  - name: an election is no emergency, but a lasting lack of a leader is
    interval: 15s
    input_series:
      - {series: 'zraft_has_leader{job="z", instance="a"}', values: "1 0 1 1 0 0 0 0"}
      - {series: 'zraft_has_leader{job="z", instance="b"}', values: "0 0 0 0 0 0 0 0"}
    alert_rule_test:
      - {eval_time: 45s, alertname: ZraftNoLeader}
      - eval_time: 105s
        alertname: ZraftNoLeader
        exp_alerts:
          - exp_labels: {job: z, severity: critical}
            exp_annotations: {summary: "The cluster has no leader, and answers only stale reads."}
  - name: a shard is down when no node can reach it
    interval: 15s
    input_series:
      - {series: 'zraft_shards{job="z", instance="a"}', values: "2+0x8"}
      - {series: 'zraft_shard_up{job="z", instance="a", slots="0-8191"}', values: "1+0x8"}
      - {series: 'zraft_shard_up{job="z", instance="a", slots="8192-16383"}', values: "1 0+0x7"}
    alert_rule_test:
      - eval_time: 60s
        alertname: ZraftShardDown
        exp_alerts:
          - exp_labels: {job: z, slots: 8192-16383, severity: critical}
            exp_annotations: {summary: "The shard with the slots 8192-16383 has no leader, and its keys are out of reach."}
  - name: a node without a memory limit is never full
    interval: 1m
    input_series:
      - {series: 'zraft_data_bytes{instance="limited"}', values: "95+0x10"}
      - {series: 'zraft_max_memory_bytes{instance="limited"}', values: "100+0x10"}
      - {series: 'zraft_data_bytes{instance="free"}', values: "95+0x10"}
      - {series: 'zraft_max_memory_bytes{instance="free"}', values: "0+0x10"}
    alert_rule_test:
      - eval_time: 6m
        alertname: ZraftMemoryNearlyFull
        exp_alerts:
          - exp_labels: {instance: limited, severity: warning}
            exp_annotations: {summary: limited will soon refuse growing writes.}
  - name: a clock that was set back is news for an hour
    interval: 1m
    input_series:
      - {series: 'zraft_clock_setbacks_total{instance="a"}', values: "0 0 1+0x70"}
    alert_rule_test:
      - eval_time: 30m
        alertname: ZraftClockWasWrong
        exp_alerts:
          - exp_labels: {instance: a, severity: warning}
            exp_annotations: {summary: "Most voters' clocks were ahead, so keys may have expired and boards been reset early."}
      - {eval_time: 70m, alertname: ZraftClockWasWrong}

  - name: a backup job is overdue whether or not it has ever succeeded
    interval: 4m
    input_series:
      - {series: 'kube_cronjob_created{cronjob="zraft-backup"}', values: "0+0x450"}
      - {series: 'kube_cronjob_created{cronjob="b-zraft-backup"}', values: "0+0x450"}
      - {series: 'kube_cronjob_status_last_successful_time{cronjob="b-zraft-backup"}', values: "86400+0x450"}
    alert_rule_test:
      - eval_time: 27h
        alertname: ZraftBackupTooOld
        exp_alerts:
          - exp_labels: {cronjob: zraft-backup, severity: warning}
            exp_annotations: {summary: zraft-backup has not made a good backup for too long.}
