# A whole deployment on one machine. Nothing has a password, so every port is on loopback only.
name: adalloc

x-adalloc: &adalloc
  image: adalloc:0.2.0
  pull_policy: never # the `topics` service builds it
  environment: &settings
    ADALLOC_KAFKA_BOOTSTRAP: kafka:19092
    ADALLOC_REDIS_URL: redis://redis:6379/0
    ADALLOC_FACTS: /facts
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  stop_grace_period: 45s
  depends_on:
    redis: {condition: service_healthy}
    topics: {condition: service_completed_successfully}

services:
  kafka:
    image: apache/kafka:4.1.0
    restart: unless-stopped
    ports: ["127.0.0.1:9092:9092"]
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_LISTENERS: INSIDE://:19092,HOST://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: INSIDE://kafka:19092,HOST://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INSIDE:PLAINTEXT,HOST:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
    volumes: ["kafka:/var/lib/kafka/data"]
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-topics.sh, --bootstrap-server, "kafka:19092", --list]
      interval: 15s
      timeout: 15s
      start_period: 60s

  redis:
    image: redis:7.4-alpine
    restart: unless-stopped
    command: [redis-server, /etc/redis.conf, --dir, /data, --protected-mode, "no"]
    volumes: ["./redis.conf:/etc/redis.conf:ro", "redis:/data"]
    healthcheck:
      test: [CMD-SHELL, redis-cli ping | grep -q PONG]
      interval: 5s
      start_period: 60s

  # First, because a worker would make them with one partition each. They get the retention and
  # safeguards of docs/operating/kafka.md; add --decision-days for flights of over 98 days.
  topics:
    <<: *adalloc
    build: {context: .., dockerfile: deploy/image/Dockerfile}
    command: [topics, create, --partitions, "4", --billing]
    healthcheck: {disable: true}
    depends_on:
      kafka: {condition: service_healthy}

  worker:
    <<: *adalloc
    restart: unless-stopped
    command: [serve]
    deploy: {replicas: 2}

  trainer:
    <<: *adalloc
    restart: unless-stopped
    command: [train]
    ports: ["127.0.0.1:9464:9464"] # the status page

  recorder:
    <<: *adalloc
    restart: unless-stopped
    command: [record]
    volumes: ["facts:/facts"]

  # Only with `--profile api`. It does not start without the first of these keys in your shell.
  api:
    <<: *adalloc
    profiles: [api]
    restart: unless-stopped
    command: [api, --api-address, "0.0.0.0:8080"]
    ports: ["127.0.0.1:8080:8080"]
    volumes: ["facts:/facts:ro"]
    environment:
      <<: *settings
      ADALLOC_API_KEY: ${ADALLOC_API_KEY:-}
      ADALLOC_ADMIN_KEY: ${ADALLOC_ADMIN_KEY:-}

  # Sign in with what `docker compose run --rm cli keys create NAME --role admin` prints.
  console:
    <<: *adalloc
    restart: unless-stopped
    command: [console, --console-address, "0.0.0.0:9464"] # where the image checks its health
    ports: ["127.0.0.1:8090:9464"]
    volumes: ["facts:/facts:ro"]

  # For `docker compose run`, which sees the repository's files under their own paths.
  cli:
    <<: *adalloc
    profiles: [cli]
    command: [doctor]
    healthcheck: {disable: true}
    working_dir: /files
    volumes: ["..:/files:ro", "facts:/facts:ro"]

  prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["./prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]

  grafana:
    image: grafana/grafana:12.2.0
    restart: unless-stopped
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_AUTH_BASIC_ENABLED: "false"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/adalloc.json
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro

volumes:
  facts:
  kafka:
  redis:
  prometheus:
