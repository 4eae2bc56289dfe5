name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  local-servers:
    runs-on: ubuntu-24.04
    container: python:3.11-bookworm
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: mamba-org/setup-micromamba@v2 # for Valkey and MinIO
        with: {init-shell: none}
      - run: bash .ci/run

  # The same tests. Those that stop or corrupt a server still start one of their own.
  apache-kafka:
    runs-on: ubuntu-24.04
    container: python:3.11-bookworm
    timeout-minutes: 45
    env:
      ADALLOC_TEST_KAFKA_BOOTSTRAP: kafka:9092
      ADALLOC_TEST_REDIS_URL: redis://redis:6379/0
    services:
      kafka:
        image: apache/kafka:4.1.0
        env:
          KAFKA_NODE_ID: 1
          KAFKA_PROCESS_ROLES: broker,controller
          KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
          KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
          KAFKA_LISTENERS: PLAINTEXT://:9092,CONTROLLER://:9093
          KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://kafka:9092
          KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT
          KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: 0
          KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
          KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
          KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
        options: >-
          --health-cmd "/opt/kafka/bin/kafka-topics.sh --bootstrap-server kafka:9092 --list"
          --health-interval 15s --health-timeout 15s --health-retries 10
      redis:
        image: redis:7.4-alpine
        options: --health-cmd "redis-cli ping" --health-interval 5s
    steps:
      - uses: actions/checkout@v4
      - uses: mamba-org/setup-micromamba@v2 # for Valkey and MinIO
        with: {init-shell: none}
      - run: bash .ci/run

  # The steps of docs/operating/deploy.md that need Docker.
  compose:
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    env:
      COMPOSE_FILE: deploy/compose.yaml
    steps:
      - uses: actions/checkout@v4
      - run: docker compose build
      - run: docker compose up --detach --wait
      - run: docker compose run --rm cli campaigns load examples/campaigns.csv
      - run: docker compose run --rm cli train --once --history examples/history.jsonl
      - run: docker compose run --rm cli feed examples/events.jsonl
      - name: Wait until Prometheus has seen every event decided
        run: >-
          timeout 180 sh -c 'until curl -fsS 127.0.0.1:9090/api/v1/query
          --data-urlencode "query=sum(adalloc_events_total) == 2000" | grep value; do sleep 5; done'
      - run: docker compose run --rm cli ledger verify
      - run: docker compose run --rm cli doctor
      - run: curl -fsS 127.0.0.1:3000/api/dashboards/uid/adalloc --output /dev/null
      - if: failure()
        run: docker compose logs
