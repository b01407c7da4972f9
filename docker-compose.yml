# A gateway and nine nodes in three zones. docs/start/docker.md is the manual.

x-server: &server
  image: ${FULLRANK_IMAGE:-fullrank}
  pull_policy: never
  restart: unless-stopped
  init: true
  # A server takes up to its --shutdown-timeout, 20s by default.
  stop_grace_period: 30s
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # The name of a stopped node must not be looked up outside, where a stranger could answer to it.
  dns_search: .
  dns_opt: ["ndots:1"]

x-node: &node
  <<: *server
  command: [fullrank, node]

x-node-environment: &node-environment
  FULLRANK_PORT: 8100
  FULLRANK_GATEWAY: http://gateways:8080
  FULLRANK_SECRET_FILE: /credentials/cluster/secret
  # Docker starts no container without its volume, so an empty one is a new disk.
  FULLRANK_INIT: "true"
  # The containers fail with their host. By their own host names, each would count as a machine.
  FULLRANK_MACHINE: docker-host
  FULLRANK_LOG_FORMAT:
  FULLRANK_LOG_REQUESTS:

services:
  gateway:
    <<: *server
    build:
      context: .
      dockerfile: deploy/Dockerfile
      args: [FULLRANK_BASE_IMAGE]
    command: [fullrank, gateway]
    hostname: gateway
    networks:
      default:
        aliases: [gateways]
    ports:
      - 127.0.0.1:${FULLRANK_PUBLISHED_PORT:-8080}:8080
      - 127.0.0.1:${FULLRANK_PUBLISHED_S3_PORT:-9000}:9000
    volumes:
      - gateway:/data
      - token:/credentials/api
      - secret:/credentials/cluster
    environment:
      FULLRANK_PORT: 8080
      FULLRANK_S3_PORT: 9000
      FULLRANK_S3_ADVERTISE: ${FULLRANK_S3_ADVERTISE:-127.0.0.1:${FULLRANK_PUBLISHED_S3_PORT:-9000}}
      FULLRANK_TOKEN_FILE: /credentials/api/token
      FULLRANK_SECRET_FILE: /credentials/cluster/secret
      # These come from the shell or from .env, if they are set there.
      FULLRANK_LOG_FORMAT:
      FULLRANK_LOG_REQUESTS:
      FULLRANK_DEFAULT_CODE:
      FULLRANK_MIN_SURVIVES:
      FULLRANK_GRACE:
      FULLRANK_URGENT_GRACE:
      FULLRANK_REPAIR_BANDWIDTH:
      FULLRANK_REGROUP_PERCENT:
      FULLRANK_SCRUB_BANDWIDTH:
      FULLRANK_SCRUB_INTERVAL:
      FULLRANK_GARBAGE_DELAY:
      FULLRANK_QUARANTINE:
      FULLRANK_LINK_CODE:
      FULLRANK_S3_DOMAIN:
      FULLRANK_STORAGE_CLASSES:
      FULLRANK_UPLOAD_EXPIRY:
      FULLRANK_MAX_TRANSFERS:
      FULLRANK_MAX_CONNECTIONS:
      FULLRANK_KEEP_ALIVE:

  node1:
    <<: *node
    hostname: node1
    volumes: [node1:/data, secret:/credentials/cluster:ro]
    environment: {<<: *node-environment, FULLRANK_ZONE: a, FULLRANK_ADVERTISE: "node1:8100"}

  node2:
    <<: *node
    hostname: node2
    volumes: [node2:/data, secret:/credentials/cluster:ro]
    environment: {<<: *node-environment, FULLRANK_ZONE: a, FULLRANK_ADVERTISE: "node2:8100"}

  node3:
    <<: *node
    hostname: node3
    volumes: [node3:/data, secret:/credentials/cluster:ro]
    environment: {<<: *node-environment, FULLRANK_ZONE: a, FULLRANK_ADVERTISE: "node3:8100"}

  node4:
    <<: *node
    hostname: node4
    volumes: [node4:/data, secret:/credentials/cluster:ro]
    environment: {<<: *node-environment, FULLRANK_ZONE: b, FULLRANK_ADVERTISE: "node4:8100"}

  node5:
    <<: *node
    hostname: node5
    volumes: [node5:/data, secret:/credentials/cluster:ro]
    environment: {<<: *node-environment, FULLRANK_ZONE: b, FULLRANK_ADVERTISE: "node5:8100"}

  node6:
    <<: *node
    hostname: node6
    volumes: [node6:/data, secret:/credentials/cluster:ro]
    environment: {<<: *node-environment, FULLRANK_ZONE: b, FULLRANK_ADVERTISE: "node6:8100"}

  node7:
    <<: *node
    hostname: node7
    volumes: [node7:/data, secret:/credentials/cluster:ro]
    environment: {<<: *node-environment, FULLRANK_ZONE: c, FULLRANK_ADVERTISE: "node7:8100"}

  node8:
    <<: *node
    hostname: node8
    volumes: [node8:/data, secret:/credentials/cluster:ro]
    environment: {<<: *node-environment, FULLRANK_ZONE: c, FULLRANK_ADVERTISE: "node8:8100"}

  node9:
    <<: *node
    hostname: node9
    volumes: [node9:/data, secret:/credentials/cluster:ro]
    environment: {<<: *node-environment, FULLRANK_ZONE: c, FULLRANK_ADVERTISE: "node9:8100"}

volumes:
  token:
  secret:
  gateway:
  node1:
  node2:
  node3:
  node4:
  node5:
  node6:
  node7:
  node8:
  node9:
