# A whole stack on one Docker host, with a simulated fleet. See docs/operations.md.
#   docker compose up --build --detach --scale worker=2
#   docker compose exec dashboard cat /secrets/token    # to log in at http://localhost:8470

x-role: &role
  build: .
  init: true
  restart: unless-stopped
  stop_grace_period: 30s
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  environment: &servers
    HUSHMETER_KAFKA: kafka:19092
    HUSHMETER_REDIS: redis://redis:6379
    HUSHMETER_REDIS_PASSWORD_FILE: /secrets/redis-password
  depends_on:
    kafka: {condition: service_healthy}
    redis: {condition: service_healthy}

services:
  # Makes the dashboard's token and Redis's password, the first time only.
  secrets:
    build: .
    network_mode: none
    volumes: ["secrets:/secrets"]
    command:
      - sh
      - -ec
      - |
        umask 077
        for file in /secrets/token /secrets/redis-password; do
          test -s $$file || python -c 'import secrets; print(secrets.token_hex(24))' > $$file
        done

  kafka:
    image: apache/kafka:4.4.0
    restart: unless-stopped
    stop_grace_period: 60s
    ports: ["127.0.0.1:9092:9092"]
    volumes: ["kafka:/var/lib/kafka/data"]
    environment:
      CLUSTER_ID: aHVzaG1ldGVyLWthZmthIQ
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: INSIDE://0.0.0.0:19092,HOST://0.0.0.0:9092,CONTROLLER://127.0.0.1:9093
      KAFKA_ADVERTISED_LISTENERS: INSIDE://kafka:19092,HOST://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INSIDE:PLAINTEXT,HOST:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@127.0.0.1:9093
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_OFFSETS_TOPIC_NUM_PARTITIONS: "4"
      KAFKA_OFFSETS_RETENTION_MINUTES: "5256000"
      # Both default to more than one broker, and a transactional producer would hang.
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
      KAFKA_TRANSACTION_STATE_LOG_NUM_PARTITIONS: "4"
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: "0"
      KAFKA_GROUP_MIN_SESSION_TIMEOUT_MS: "1000"
    healthcheck:
      # The broker opens this port last.
      test: [CMD, bash, -c, ": > /dev/tcp/127.0.0.1/19092"]
      interval: 5s
      start_period: 60s

  # Keeps nothing on disk: the monitor rebuilds it from Kafka.
  redis:
    image: redis:7.4
    user: "10001:10001"
    restart: unless-stopped
    volumes: ["secrets:/secrets:ro"]
    depends_on:
      secrets: {condition: service_completed_successfully}
    # The password goes in by standard input, so that it is in no process list.
    command:
      - sh
      - -ec
      - |
        exec redis-server - <<END
        bind 0.0.0.0
        port 6379
        save ""
        requirepass $$(cat /secrets/redis-password)
        END
    healthcheck:
      test:
        - CMD-SHELL
        - REDISCLI_AUTH=$$(cat /secrets/redis-password) redis-cli -p 6379 ping | grep -q PONG
      interval: 5s

  worker:
    <<: *role
    command: [hushmeter, worker]
    environment: &kafka-only
      HUSHMETER_KAFKA: kafka:19092

  monitor:
    <<: *role
    command: [hushmeter, monitor]
    volumes: ["secrets:/secrets:ro"]

  dashboard:
    <<: *role
    command: [hushmeter, serve]
    ports: ["127.0.0.1:8470:8470"]
    volumes: ["secrets:/secrets:ro"]
    environment:
      <<: *servers
      HUSHMETER_HOST: 0.0.0.0
      HUSHMETER_PORT: "8470"
      HUSHMETER_TOKEN_FILE: /secrets/token
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - import urllib.request; urllib.request.urlopen('http://127.0.0.1:8470/readyz', timeout=3)
      interval: 5s
      start_period: 60s

  simulator:
    <<: *role
    restart: "no"
    command: [hushmeter, simulate, --feeders, "3", --speed, "300"]
    environment: *kafka-only
    depends_on:
      kafka: {condition: service_healthy}
      worker: {condition: service_started}

  # The rest is for homes that send over MQTT: `docker compose --profile mqtt up`. See docs/mqtt.md.

  # Makes the broker's certificate and the bridge's password, the first time only.
  mqtt-secrets:
    profiles: [mqtt]
    build: .
    network_mode: none
    volumes: ["mqtt:/secrets"]
    command:
      - sh
      - -ec
      - |
        umask 077
        cd /secrets
        test -s bridge-password || openssl rand -hex 24 > bridge-password
        test -s server.crt || openssl req -x509 -newkey rsa:3072 -nodes -days 3650 \
          -subj /CN=mosquitto -addext subjectAltName=DNS:mosquitto,DNS:localhost,IP:127.0.0.1 \
          -keyout server.key -out server.crt

  mosquitto:
    profiles: [mqtt]
    image: eclipse-mosquitto:2.0
    user: "10001:10001"
    restart: unless-stopped
    # Each home's connection is an open file, and the usual limit is 1,024.
    ulimits:
      nofile: {soft: 262144, hard: 262144}
    ports: ["127.0.0.1:8883:8883"]
    volumes: ["mqtt:/secrets", "./examples/mosquitto:/example:ro"]
    depends_on:
      mqtt-secrets: {condition: service_completed_successfully}
    command:
      - sh
      - -ec
      - |
        umask 077
        cd /secrets
        cat /example/acl > acl
        sed 's/^listener .*/listener 8883 0.0.0.0/' /example/mosquitto.conf > mosquitto.conf
        if ! test -s passwords; then
          echo "hushmeter-bridge:$$(cat bridge-password)" > passwords.new
          mosquitto_passwd -U passwords.new
          mv passwords.new passwords
        fi
        exec mosquitto -c mosquitto.conf

  bridge:
    <<: *role
    profiles: [mqtt]
    command: [hushmeter, bridge]
    volumes: ["mqtt:/secrets:ro"]
    environment:
      <<: *kafka-only
      HUSHMETER_MQTT: mqtts://mosquitto:8883
      HUSHMETER_MQTT_CA_FILE: /secrets/server.crt
      HUSHMETER_MQTT_PASSWORD_FILE: /secrets/bridge-password
    depends_on:
      kafka: {condition: service_healthy}
      mosquitto: {condition: service_started}

volumes:
  kafka:
  mqtt:
  secrets:
