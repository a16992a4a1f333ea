# The network over several hosts, on Docker Swarm. docs/guides/docker.md says how to make the two secrets.
version: "3.8"

x-container: &container
  image: ${DQALMS_IMAGE:?set it to an image that every node has or can pull}
  init: true  # a first process would ignore SIGTERM until Python has loaded
  read_only: true
  cap_drop: [ALL]
  logging:
    driver: json-file
    options: {max-size: 5m, max-file: "2"}

x-token: &token {source: dqalms_token, target: join.token, uid: "10001", gid: "10001", mode: 0400}
x-tmp: &tmp {type: tmpfs, target: /tmp}

services:
  coordinator:
    <<: *container
    command: [coordinator]
    environment:
      DQALMS_TOKEN_FILE: /run/secrets/join.token
      DQALMS_SCENARIO: /scenario.toml
      DQALMS_NODES: ${DQALMS_NODES:-}
      DQALMS_BITS: ${DQALMS_BITS:-}
      DQALMS_ALGORITHM: ${DQALMS_ALGORITHM:-}
      DQALMS_OPTIONS: ${DQALMS_OPTIONS:-}
    secrets:
      - *token
      - {source: dqalms_key, target: /data/state/key.json, uid: "10001", gid: "10001", mode: 0400}
    configs:
      - {source: scenario, target: /scenario.toml}
    ports:
      - {target: 8080, published: 8080, mode: host}  # Swarm cannot publish on loopback alone
    volumes:
      - *tmp
      - results:/data/results
      - state:/data/state
    healthcheck:
      test: [CMD, /opt/dqalms/entrypoint.sh, check-coordinator]
      interval: 3s
      timeout: 10s
      start_period: 60s
    stop_grace_period: 60s
    deploy:
      # No virtual address: the coordinator tells neighbours to find an agent where it sees it come from.
      endpoint_mode: dnsrr
      restart_policy: {condition: any}  # a stop by the engine ends it with status 0
      placement:
        constraints: [node.labels.dqalms == coordinator]  # its volumes are on that node

  agent:
    <<: *container
    command: [agent]
    environment:
      DQALMS_TOKEN_FILE: /run/secrets/join.token
      DQALMS_COORDINATOR: coordinator:7700
    secrets: [*token]
    volumes: [*tmp]
    healthcheck:
      test: [CMD, /opt/dqalms/entrypoint.sh, check-agent]
      interval: 3s
      timeout: 10s
      start_period: 60s
    deploy:
      endpoint_mode: dnsrr
      replicas: ${DQALMS_AGENTS:-4}

secrets:
  dqalms_token: {external: true}
  dqalms_key: {external: true}

configs:
  scenario:
    file: ${DQALMS_SCENARIO:-scenario.toml}

volumes:
  results:
  state:
