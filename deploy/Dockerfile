# One image for the coordinator and the agents. Build it from the root of the clone: see docs/guides/docker.md.
ARG BASE=python:3.11-slim
FROM ${BASE} AS system

# For sound cards. Empty leaves apt alone.
ARG PACKAGES=libportaudio2
# A new volume takes its owner from the folder that it is mounted on.
RUN if [ -n "$PACKAGES" ]; then \
        apt-get update -qq && apt-get install -y -qq --no-install-recommends $PACKAGES \
        && rm -rf /var/lib/apt/lists/*; \
    fi \
    && useradd --uid 10001 --user-group --home-dir /tmp --no-create-home --shell /usr/sbin/nologin dqalms \
    && install -d -o dqalms -g dqalms /data /data/results /data/state /data/token

# The wheels and the source stay in the next two stages, and so in no layer of the image.
FROM system AS dependencies

# If not empty, pip uses the folder wheels/ and no index.
ARG OFFLINE=
# If not empty, the image gets the compiled kernels.
ARG FAST=
ENV PIP="/opt/dqalms/bin/pip install --no-cache-dir --disable-pip-version-check ${OFFLINE:+--no-index --find-links /build}"

# The dependencies first, so that a change to the code does not fetch them again. As a pattern, wheel[s] may be absent.
COPY pyproject.toml constraints.txt wheel[s] /build/
# Compiled now, since the containers cannot write. SciPy's own tests would double the time.
RUN cd /build && python3 -m venv /opt/dqalms \
    && python3 -c 'import sys, tomllib; project = tomllib.load(open("pyproject.toml", "rb"))["project"]; \
extras = project["optional-dependencies"]; print(*project["dependencies"], *extras["ui"], *extras["formats"], \
*(extras["fast"] if sys.argv[1] else ()), sep="\n")' "$FAST" >requirements.txt \
    && $PIP --no-compile --only-binary :all: --constraint constraints.txt --requirement requirements.txt \
    && /opt/dqalms/bin/python -m compileall -q -j 0 -x /tests/ /opt/dqalms/lib

FROM dependencies AS package
COPY pyproject.toml README.md LICENS[E] deploy/entrypoint.sh /source/
COPY dqalms /source/dqalms
COPY agent /source/agent
COPY coordinator /source/coordinator
RUN chmod -R a+rX /source && $PIP --no-deps --root /installed /source \
    && install -m 755 /source/entrypoint.sh /installed/opt/dqalms/

FROM system
COPY --from=dependencies /opt/dqalms /opt/dqalms
COPY --from=package /installed/opt/dqalms /opt/dqalms

ENV PATH=/opt/dqalms/bin:/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin \
    DQALMS_TOKEN_FILE=/data/token/join.token XDG_CACHE_HOME=/opt/dqalms/cache MPLCONFIGDIR=/tmp/matplotlib
# The containers cannot write, so the kernels are compiled now. Another model of processor must do it at each start.
RUN python -B -c 'from dqalms import compiled; compiled.use(True)'
USER 10001:10001
WORKDIR /data
ENTRYPOINT ["/opt/dqalms/entrypoint.sh"]
CMD ["dqalms", "--help"]
