#!/bin/sh
# The image's entry point: a role, a role's health check, or any other command.
set -euf
port=${DQALMS_DASHBOARD_PORT:-8080}

case ${1-} in
coordinator)
    shift
    # An empty variable adds no option, which leaves that setting to the scenario file.
    # shellcheck disable=SC2086  # DQALMS_OPTIONS holds several words
    exec dqalms serve ${DQALMS_SCENARIO:+"$DQALMS_SCENARIO"} --mode live --stay \
        --token-file "$DQALMS_TOKEN_FILE" --state-dir /data/state --no-mdns --dashboard "0.0.0.0:$port" \
        ${DQALMS_NODES:+--nodes "$DQALMS_NODES"} \
        ${DQALMS_BITS:+--bits "$DQALMS_BITS"} \
        ${DQALMS_ALGORITHM:+--algorithm "$DQALMS_ALGORITHM"} \
        ${DQALMS_OPTIONS-} "$@"
    ;;
agent)
    shift
    # The key lasts only as long as /tmp does. Named after its container, a restarted agent keeps its place.
    exec dqalms-agent --name "${DQALMS_NAME:-$(uname -n)}" --state-dir /tmp/state --health-file /tmp/health "$@"
    ;;
check-coordinator)
    exec python -I -S -c '
import http.client, sys
page = http.client.HTTPConnection("127.0.0.1", int(sys.argv[1]), timeout=8)
page.request("GET", "/healthz")
sys.exit(page.getresponse().status != 200)' "$port"
    ;;
check-agent)
    test -n "$(find /tmp/health -newermt '10 seconds ago')"
    ;;
*)
    exec "$@"
    ;;
esac
