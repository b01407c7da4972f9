# The base is any Debian with Python 3.11 or later and its venv module.
ARG FULLRANK_BASE_IMAGE=python:3.11-slim-bookworm

# The dependencies get a layer of their own, which is kept until their list changes.
FROM ${FULLRANK_BASE_IMAGE} AS requirements
COPY pyproject.toml deploy/requirements.py /
RUN python3 requirements.py >requirements.txt

FROM ${FULLRANK_BASE_IMAGE} AS package
# The official images bring Python's headers, and Debian's own Python does not.
RUN headers=$(python3 -c 'import sysconfig; print(sysconfig.get_path("include"))') && \
    apt-get update -qq && \
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends \
        gcc libc6-dev $([ -e "$headers/Python.h" ] || echo libpython3-dev) >/dev/null && \
    python3 -m venv /opt/fullrank
COPY . /source
# The package installs without its C kernel too, and would then be many times slower.
RUN /opt/fullrank/bin/pip install --quiet --disable-pip-version-check --no-warn-script-location \
        --no-deps --root /package /source && \
    ls /package/opt/fullrank/lib/python3*/site-packages/fullrank/kernel/_native*.so && \
    # COPY would keep the modes that the checkout's umask gave them.
    install -D -m 755 -t /package/usr/local/bin /source/deploy/container/*

FROM ${FULLRANK_BASE_IMAGE}
ENV PATH=/opt/fullrank/bin:$PATH FULLRANK_DATA=/data FULLRANK_HOST=0.0.0.0
HEALTHCHECK --interval=5s --timeout=5s --start-period=2m CMD ["healthcheck"]
ENTRYPOINT ["entrypoint"]
CMD ["fullrank", "--help"]
COPY --from=requirements /requirements.txt /opt/fullrank/
RUN python3 -m venv /opt/fullrank && \
    pip install --quiet --disable-pip-version-check --no-cache-dir \
        --requirement /opt/fullrank/requirements.txt && \
    useradd --uid 10001 --user-group --home-dir /nonexistent fullrank && \
    # A new volume takes the owner and the mode of the directory that it is mounted on.
    install -d -o fullrank -g fullrank -m 700 \
        /data /credentials/api /credentials/cluster /credentials/database
USER 10001:10001
COPY --from=package /package /
