# The base is the official image, or any Debian, which then gets its own release's PostgreSQL.
ARG FULLRANK_POSTGRESQL_BASE_IMAGE=postgres:17-bookworm

FROM ${FULLRANK_POSTGRESQL_BASE_IMAGE}
ENV PATH=/opt/postgresql:$PATH PGDATA=/data/cluster PGHOST=/tmp PGDATABASE=fullrank \
    PGPASSFILE=/credentials/database/pgpass
# On SIGTERM it would wait for the gateways to disconnect.
STOPSIGNAL SIGINT
HEALTHCHECK --interval=3s --timeout=5s --start-period=2m CMD ["pg_isready"]
ENTRYPOINT []
CMD ["serve"]
# It runs as the gateways' user, so that they can read the password that it generates.
RUN useradd --uid 10001 --user-group --home-dir /nonexistent fullrank && \
    install -d -o fullrank -g fullrank -m 700 /data /credentials/database && \
    if [ ! -d /usr/lib/postgresql ]; then \
        mkdir -p /etc/postgresql-common/createcluster.d && \
        echo 'create_main_cluster = false' >/etc/postgresql-common/createcluster.d/none.conf && \
        apt-get update -qq && \
        DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends \
            postgresql >/dev/null && \
        apt-get clean && rm -rf /var/lib/apt/lists/*; \
    fi && \
    ln -s /usr/lib/postgresql/*/bin /opt/postgresql
COPY deploy/container/generate deploy/postgresql/serve /usr/local/bin/
RUN chmod 755 /usr/local/bin/generate /usr/local/bin/serve
USER 10001:10001
