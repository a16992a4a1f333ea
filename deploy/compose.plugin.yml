# Gives the coordinator and every agent a plug-in. See docs/guides/docker.md.
#   DQALMS_PLUGIN=./sign.py DQALMS_ALGORITHM=sign-error docker compose -f docker-compose.yml -f deploy/compose.plugin.yml up
x-plugin: &plugin
  environment:
    DQALMS_PLUGIN: /plugin.py
  volumes:
    - {type: bind, source: "${DQALMS_PLUGIN:?set it to the path of a plug-in}", target: /plugin.py, read_only: true}

services:
  coordinator: *plugin
  agent: *plugin
