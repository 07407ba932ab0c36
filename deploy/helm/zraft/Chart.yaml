apiVersion: v2
name: zraft
description: Redis sorted sets that survive losing a machine
type: application
version: 0.3.0
appVersion: "0.3.0"
kubeVersion: ">=1.30.0-0"
keywords: [redis, raft, leaderboard]
