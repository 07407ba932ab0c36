# Three nodes on one machine: docker compose -f deploy/compose.yaml up
#
# Their ports are published on loopback only. Set ZRAFT_PASSWORD and
# ZRAFT_CLUSTER_SECRET, and drop --insecure, before you publish them further.
x-node: &node
  image: ${ZRAFT_IMAGE:-zraft:latest}
  build: ..
  read_only: true
  cap_drop: [ALL]
  restart: unless-stopped
  stop_grace_period: 15s
  environment:
    ZRAFT_PASSWORD: ${ZRAFT_PASSWORD:-}
    ZRAFT_CLUSTER_SECRET: ${ZRAFT_CLUSTER_SECRET:-}
    ZRAFT_RAFT_ADDR: ":7400"
    ZRAFT_HTTP_HOSTS: node1,node2,node3
    ZRAFT_PEERS: node1:7400,node2:7400,node3:7400
  healthcheck:
    test: [CMD, zraft, status]
    interval: 5s

services:
  node1:
    <<: *node
    command: serve --insecure --advertise node1:7400
    ports: ["127.0.0.1:6379:6379", "127.0.0.1:7512:7512"]
    volumes: ["node1:/data"]
  node2:
    <<: *node
    command: serve --insecure --advertise node2:7400
    ports: ["127.0.0.1:6380:6379", "127.0.0.1:7513:7512"]
    volumes: ["node2:/data"]
  node3:
    <<: *node
    command: serve --insecure --advertise node3:7400
    ports: ["127.0.0.1:6381:6379", "127.0.0.1:7514:7512"]
    volumes: ["node3:/data"]

volumes:
  node1:
  node2:
  node3:
