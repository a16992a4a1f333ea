# One agent on this host's sound card, in place of the simulated ones:
#   DQALMS_DEVICE=USB docker compose -f docker-compose.yml -f deploy/compose.sound.yml up
services:
  coordinator:
    volumes:
      - type: bind
        source: ${DQALMS_SCENARIO:-./deploy/scenario-sound.toml}
        target: /scenario.toml
        read_only: true

  agent:
    devices: ["${DQALMS_SOUND:-/dev/snd}:/dev/snd"]
    group_add: ["${DQALMS_AUDIO_GID:-29}"]  # the host's group of /dev/snd/*; 29 on Debian and Ubuntu
    environment:
      DQALMS_DEVICE: ${DQALMS_DEVICE:?set it to a part of the sound card's name}
      DQALMS_OUTPUT_DEVICE: ${DQALMS_OUTPUT_DEVICE:-}
      DQALMS_WIRING: ${DQALMS_WIRING:-two-channel}
      DQALMS_WAIT: "true"
    deploy:
      replicas: 1
