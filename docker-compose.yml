# docker compose up                        the service, on http://localhost:8000
# docker compose run --rm retrain          retrain once on ./data/export.csv
# docker compose --profile schedule up     the service, and retraining every day
# docker compose run --rm models rollback  also: list, promote VERSION
# docker compose --profile postgres up     the service, and a database for its ledger: see docs/deploy.md
name: abslope

x-container: &container
  image: abslope:0.3.0
  # The service builds the one image, and no registry is asked for another of that name.
  pull_policy: never
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-job: &job
  <<: *container
  network_mode: none
  healthcheck: {disable: true}
  volumes:
    - store:/var/lib/abslope/store
    - ${RETRAIN_FOLDER:-./data}:/data:ro

x-ledger: &ledger
  ABSLOPE_LEDGER: ${ABSLOPE_LEDGER:-}
  ABSLOPE_LEDGER_KEY_FILE: /var/lib/abslope/ledger/key
  ABSLOPE_LEDGER_DAYS: ${ABSLOPE_LEDGER_DAYS:-}
  PGPASSWORD: ${LEDGER_PASSWORD:-}

services:
  service:
    <<: *container
    build: .
    restart: unless-stopped
    stop_grace_period: 40s
    ports:
      - "127.0.0.1:${SERVICE_PORT:-8000}:8000"
    environment:
      <<: *ledger
      ABSLOPE_API_KEYS: ${ABSLOPE_API_KEYS:-}
      # Only because the port is published on localhost alone. Remove it before you publish it further.
      ABSLOPE_ALLOW_UNAUTHENTICATED: "true"
    volumes:
      - store:/var/lib/abslope/store:ro
      - ledger:/var/lib/abslope/ledger

  retrain:
    <<: *job
    profiles: [tools]
    command: retrain /data/${RETRAIN_FILE:-export.csv} ${RETRAIN_OPTIONS:-}

  schedule:
    <<: *job
    profiles: [schedule]
    restart: unless-stopped
    command: retrain /data/${RETRAIN_FILE:-export.csv} --every ${RETRAIN_EVERY:-1d} ${RETRAIN_OPTIONS:-}

  models:
    <<: *job
    profiles: [tools]
    entrypoint: [abslope, models]
    command: [list]

  outcomes:
    <<: *container
    profiles: [tools]
    healthcheck: {disable: true}
    entrypoint: [abslope, outcomes]
    command: [/data/lab.csv]
    environment: *ledger
    volumes:
      - ledger:/var/lib/abslope/ledger
      - ${RETRAIN_FOLDER:-./data}:/data:ro

  # The service does not depend on it: answers wait in a queue until it is up.
  database:
    image: postgres:15-bookworm
    profiles: [postgres]
    restart: unless-stopped
    user: postgres
    read_only: true
    tmpfs: [/tmp, "/var/run/postgresql:mode=1777"]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    environment:
      POSTGRES_USER: abslope
      POSTGRES_PASSWORD: ${LEDGER_PASSWORD:-}
    healthcheck:
      test: [CMD, pg_isready, --username, abslope]
    volumes:
      - database:/var/lib/postgresql/data

volumes:
  store:
  ledger:
  database:
