# In this folder: ./prepare.sh once, then `docker compose up -d`.
# With `--profile workers` it adds Kafka, two workers that need ./models, and a relay of their results to MQTT.
# Ports are open to this machine only. Put TLS in front before you widen them.

x-regime-stream: &regime-stream
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  restart: unless-stopped
  stop_grace_period: 30s
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging: &logging
    options: {max-size: 10m, max-file: "5"}

x-publisher: &publisher
  <<: *regime-stream
  environment:
    REGIME_STREAM_MQTT_USERNAME: service
    REGIME_STREAM_MQTT_PASSWORD_FILE: /run/secrets/service
    REGIME_STREAM_HTTP: 0.0.0.0:8080
    REGIME_STREAM_HTTP_TOKEN_FILE: /run/secrets/http
  secrets: [service, http]
  healthcheck:
    test:
      - CMD
      - python
      - -c
      - |
        import http.client
        link = http.client.HTTPConnection("127.0.0.1:8080", timeout=5)
        link.request("GET", "/healthz", headers={"Authorization": "Bearer " + open("/run/secrets/http").read().strip()})
        raise SystemExit(link.getresponse().status != 200)
    interval: 30s
    start_period: 2m

services:
  mosquitto:
    image: eclipse-mosquitto:2
    restart: unless-stopped
    working_dir: /mosquitto/data
    entrypoint: [sh, /mosquitto/config/start.sh, /run/secrets]
    secrets: [service, feed, reader]
    ports: ["127.0.0.1:1883:1883"]
    volumes:
      - ./mosquitto:/mosquitto/config:ro
      - mosquitto:/mosquitto/data
    logging: *logging

  # Each symbol is fitted on its first ticks. Add --model=/models to use your own.
  regime-stream:
    <<: *publisher
    command:
      - run
      - --source=mqtt://mosquitto:1883/ticks
      - --sink=mqtt://mosquitto:1883/regime
      - --state-dir=state
    depends_on: [mosquitto]
    ports: ["127.0.0.1:8080:8080"]
    volumes:
      - ./models:/models:ro
      - state:/var/lib/regime-stream

  # One node with no password, reachable only from these containers: enough to try workers on one machine.
  kafka:
    profiles: [workers]
    image: apache/kafka:3.9.0
    restart: unless-stopped
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: PLAINTEXT://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://kafka:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@kafka:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_LOG_DIRS: /var/lib/kafka/data
    volumes: ["kafka:/var/lib/kafka/data"]
    logging: *logging

  worker:
    <<: *regime-stream
    profiles: [workers]
    command: [cluster, "--broker=kafka:9092", --model=/models, --state-dir=state]
    depends_on: [kafka]
    deploy: {replicas: 2}
    volumes:
      - ./models:/models:ro
      - /var/lib/regime-stream  # each its own

  relay:
    <<: *publisher
    profiles: [workers]
    command:
      - run
      - --source=kafka://kafka:9092/regime
      - --sink=mqtt://mosquitto:1883/regime
      - --name=relay
    depends_on: [kafka, mosquitto]
    ports: ["127.0.0.1:8081:8080"]
    volumes: [/var/lib/regime-stream]

secrets:
  service: {file: ./secrets/service}
  feed: {file: ./secrets/feed}
  reader: {file: ./secrets/reader}
  http: {file: ./secrets/http}

volumes:
  mosquitto:
  state:
  kafka:
