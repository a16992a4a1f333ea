# `docker compose up`, then open the link that the coordinator prints. See docs/guides/docker.md.
x-container: &container
  image: ${DQALMS_IMAGE:-dqalms:local}
  pull_policy: never  # it is built here, once, for the coordinator
  restart: unless-stopped  # also after the engine has restarted. A finished run is not repeated: see --stay.
  init: true  # a first process would ignore SIGTERM until Python has loaded
  read_only: true
  tmpfs: ["/tmp:mode=1777"]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: json-file
    options: {max-size: 5m, max-file: "2"}

services:
  coordinator:
    <<: *container
    build:
      context: .
      dockerfile: deploy/Dockerfile
      args:
        BASE: ${DQALMS_BASE:-python:3.11-slim}
        OFFLINE: ${DQALMS_OFFLINE:-}
        FAST: ${DQALMS_FAST:-}
        PACKAGES: ${DQALMS_PACKAGES-libportaudio2}
    command: [coordinator]
    environment:
      DQALMS_SCENARIO: /scenario.toml
      DQALMS_NODES: ${DQALMS_NODES:-}
      DQALMS_BITS: ${DQALMS_BITS:-}
      DQALMS_ALGORITHM: ${DQALMS_ALGORITHM:-}
      DQALMS_OPTIONS: ${DQALMS_OPTIONS:-}
      DQALMS_DASHBOARD_PORT: ${DQALMS_DASHBOARD_PORT:-8080}
    ports: ["127.0.0.1:${DQALMS_DASHBOARD_PORT:-8080}:${DQALMS_DASHBOARD_PORT:-8080}"]
    volumes:
      - results:/data/results
      - state:/data/state
      - token:/data/token
      - {type: bind, source: "${DQALMS_SCENARIO:-./deploy/scenario.toml}", target: /scenario.toml, read_only: true}
    healthcheck:
      test: [CMD, /opt/dqalms/entrypoint.sh, check-coordinator]
      interval: 3s
      timeout: 10s
      start_period: 60s
    stop_grace_period: 60s  # it draws the figure as it stops

  agent:
    <<: *container
    command: [agent]
    environment:
      DQALMS_COORDINATOR: coordinator:7700
      DQALMS_FAST: ${DQALMS_FAST:-}
    volumes:
      - token:/data/token:ro
    depends_on:
      coordinator: {condition: service_healthy}  # by then it has made the token
    healthcheck:
      test: [CMD, /opt/dqalms/entrypoint.sh, check-agent]
      interval: 3s
      timeout: 10s
      start_period: 60s
    deploy:
      replicas: ${DQALMS_AGENTS:-4}

volumes:
  results:
  state:  # the coordinator's private key, which no agent mounts
  token:
