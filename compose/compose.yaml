# This runs three nodes, three Sentinels, a writer and the dashboard, as docs/demo.md describes.
# The services master, replica-1 and replica-2 run the nodes that the page calls ash, birch and cedar.
#
# All share the network of one container and tell each other 127.0.0.1 and a port, which is published
# under the same number. So the address that a Sentinel gives out also works on the host, and there
# is no name to vanish when a container stops, which would put the Sentinels in tilt.

x-service: &service
  image: replnode:local
  pull_policy: never
  network_mode: service:network
  depends_on: [network]
  init: true
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-health: &health
  interval: 3s
  timeout: 5s
  retries: 3
  start_period: 60s

x-sentinel: &sentinel
  <<: *service
  image: replnode-sentinel:local
  # They stop before the nodes do, so `down` starts no failover.
  depends_on: [master, replica-1, replica-2, sentinel-1]

services:
  network:
    image: replnode:local
    pull_policy: never
    build:
      context: ..
      dockerfile: compose/Dockerfile
      # Defaults are repeated here, since docker-compose 1.29 passes an unset variable on as empty.
      args: ["BASE_IMAGE=${BASE_IMAGE:-python:3.13-slim}"]
    command: [sh, -c, "trap 'exit 0' TERM; sleep infinity & wait"]
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    healthcheck:
      <<: *health
      test: [CMD, grep, -q, "lo:", /proc/net/dev]
    ports:
      - 127.0.0.1:7001-7003:7001-7003
      - 127.0.0.1:27001-27003:27001-27003
      - 127.0.0.1:${DASHBOARD_PORT:-8379}:8379

  master:
    <<: *service
    command: python /opt/demo/node.py master
    volumes: [master:/data]
    stop_grace_period: 30s
    healthcheck:
      <<: *health
      test: [CMD, bash, /opt/demo/answers.sh, "7001", PING, +PONG]

  # It has no volume and a read-only file system.
  replica-1:
    <<: *service
    command: python /opt/demo/node.py replica-1
    healthcheck:
      <<: *health
      test: [CMD, bash, /opt/demo/answers.sh, "7002", PING, +PONG]

  replica-2:
    <<: *service
    command: python /opt/demo/node.py replica-2
    volumes: [replica-2:/data]
    stop_grace_period: 30s
    healthcheck:
      <<: *health
      test: [CMD, bash, /opt/demo/answers.sh, "7003", PING, +PONG]

  sentinel-1:
    <<: *sentinel
    build:
      context: .
      dockerfile: sentinel.Dockerfile
      args: ["BASE_IMAGE=${BASE_IMAGE:-redis:7.2-alpine}"]
    depends_on: [master, replica-1, replica-2]
    command: --port 27001
    volumes: [sentinel-1:/state]
    healthcheck:
      <<: *health
      test: redis-cli -p 27001 SENTINEL CKQUORUM mymaster | grep -q ^OK

  sentinel-2:
    <<: *sentinel
    command: --port 27002
    volumes: [sentinel-2:/state]
    healthcheck:
      <<: *health
      test: redis-cli -p 27002 SENTINEL CKQUORUM mymaster | grep -q ^OK

  sentinel-3:
    <<: *sentinel
    command: --port 27003
    volumes: [sentinel-3:/state]
    healthcheck:
      <<: *health
      test: redis-cli -p 27003 SENTINEL CKQUORUM mymaster | grep -q ^OK

  writer:
    <<: *service
    command: python /opt/demo/writer.py
    depends_on: [sentinel-2, sentinel-3]
    tmpfs: [/tmp]
    healthcheck:
      <<: *health
      test: find /tmp/wrote -newermt '-10 seconds' | grep -q .

  dashboard:
    <<: *service
    command: python /opt/demo/page.py
    depends_on: [sentinel-2, sentinel-3]
    environment: [DASHBOARD_PORT]
    healthcheck:
      <<: *health
      test: [CMD, bash, /opt/demo/answers.sh, "8379", 'HEAD / HTTP/1.0\r\nHost: localhost\r\n', HTTP/1.1 200]

volumes:
  master:
  replica-2:
  sentinel-1:
  sentinel-2:
  sentinel-3:
