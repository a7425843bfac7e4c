# docker compose up                        the service, on http://localhost:8000
# docker compose run --rm retrain          train a candidate on ./data/export.csv, and hold it
# docker compose run --rm models list      also: shadow VERSION, promote VERSION, rollback
# docker compose --profile schedule up     the service, and retraining every day
# Variables come from the shell or from .env. docs/deploy.md has the rest.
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

x-tool: &tool
  <<: *container
  profiles: [tools]
  healthcheck: {disable: true}
  working_dir: /data

x-job: &job
  <<: *tool
  # Only a job that reads a database needs a network.
  network_mode: ${RETRAIN_NETWORK:-none}
  environment:
    PGPASSWORD: ${RETRAIN_PASSWORD:-}
  volumes:
    - store:/var/lib/abslope/store
    - ${RETRAIN_FOLDER:-./data}:/data:ro

x-ledger: &ledger
  ABSLOPE_LEDGER: ${ABSLOPE_LEDGER:-}
  # To give the key itself, also set ABSLOPE_LEDGER_KEY_FILE to nothing.
  ABSLOPE_LEDGER_KEY: ${ABSLOPE_LEDGER_KEY:-}
  ABSLOPE_LEDGER_KEY_FILE: ${ABSLOPE_LEDGER_KEY_FILE-/var/lib/abslope/ledger/key}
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
    # These are all the settings but the host, the port and the store, which the image sets.
    environment:
      <<: *ledger
      # The port is published on localhost alone. Set this to false before you publish it further.
      ABSLOPE_ALLOW_UNAUTHENTICATED: ${ABSLOPE_ALLOW_UNAUTHENTICATED:-true}
      ABSLOPE_ACCESS_LOG: ${ABSLOPE_ACCESS_LOG:-}
      ABSLOPE_API_KEYS: ${ABSLOPE_API_KEYS:-}
      ABSLOPE_API_KEYS_FILE: ${ABSLOPE_API_KEYS_FILE:-}
      ABSLOPE_BODY_TIMEOUT_SECONDS: ${ABSLOPE_BODY_TIMEOUT_SECONDS:-}
      ABSLOPE_CDS_ISSUERS: ${ABSLOPE_CDS_ISSUERS:-}
      ABSLOPE_CDS_JWKS: ${ABSLOPE_CDS_JWKS:-}
      ABSLOPE_CORS_ORIGINS: ${ABSLOPE_CORS_ORIGINS:-}
      ABSLOPE_DRIFT_WINDOW_HOURS: ${ABSLOPE_DRIFT_WINDOW_HOURS:-}
      ABSLOPE_FEED_MAP: ${ABSLOPE_FEED_MAP:-}
      ABSLOPE_KEYS_FILE: ${ABSLOPE_KEYS_FILE:-}
      ABSLOPE_LEDGER_FEED_OUTCOMES: ${ABSLOPE_LEDGER_FEED_OUTCOMES:-}
      ABSLOPE_LEDGER_QUEUE: ${ABSLOPE_LEDGER_QUEUE:-}
      ABSLOPE_LEDGER_VISIT_SYSTEM: ${ABSLOPE_LEDGER_VISIT_SYSTEM:-}
      ABSLOPE_MAX_BATCHES: ${ABSLOPE_MAX_BATCHES:-}
      ABSLOPE_MAX_BODY_BYTES: ${ABSLOPE_MAX_BODY_BYTES:-}
      ABSLOPE_MAX_DRAWS: ${ABSLOPE_MAX_DRAWS:-}
      ABSLOPE_MAX_RECORDS: ${ABSLOPE_MAX_RECORDS:-}
      ABSLOPE_MAX_REQUESTS: ${ABSLOPE_MAX_REQUESTS:-}
      ABSLOPE_MODEL: ${ABSLOPE_MODEL:-}
      ABSLOPE_OIDC_AUDIENCE: ${ABSLOPE_OIDC_AUDIENCE:-}
      ABSLOPE_OIDC_ISSUER: ${ABSLOPE_OIDC_ISSUER:-}
      ABSLOPE_OIDC_JWKS: ${ABSLOPE_OIDC_JWKS:-}
      ABSLOPE_PERFORMANCE_DAYS: ${ABSLOPE_PERFORMANCE_DAYS:-}
      ABSLOPE_PUBLIC_URL: ${ABSLOPE_PUBLIC_URL:-}
      ABSLOPE_SHUTDOWN_SECONDS: ${ABSLOPE_SHUTDOWN_SECONDS:-}
      ABSLOPE_TLS_CERT: ${ABSLOPE_TLS_CERT:-}
      ABSLOPE_TLS_KEY: ${ABSLOPE_TLS_KEY:-}
      ABSLOPE_WORKERS: ${ABSLOPE_WORKERS:-}
    volumes:
      - store:/var/lib/abslope/store:ro
      - ledger:/var/lib/abslope/ledger
      - ${CONFIG_FOLDER:-./config}:/etc/abslope:ro

  # A --no-hold in RETRAIN_OPTIONS comes last, and so restores automatic promotion.
  retrain:
    <<: *job
    command: retrain ${RETRAIN_FILE:-export.csv} --hold ${RETRAIN_OPTIONS:-}

  schedule:
    <<: *job
    profiles: [schedule]
    restart: unless-stopped
    command: retrain ${RETRAIN_FILE:-export.csv} --hold --every ${RETRAIN_EVERY:-1d} ${RETRAIN_OPTIONS:-}

  models:
    <<: *job
    entrypoint: [abslope, models]
    command: [list]

  outcomes: &ledger-tool
    <<: *tool
    entrypoint: [abslope, outcomes]
    command: [lab.csv]
    environment: *ledger
    volumes:
      - ledger:/var/lib/abslope/ledger
      - ${BACKUP_FOLDER:-backup}:/var/lib/abslope/backup
      - ${CONFIG_FOLDER:-./config}:/etc/abslope:ro
      - ${RETRAIN_FOLDER:-./data}:/data:ro

  ledger:
    <<: *ledger-tool
    working_dir: /var/lib/abslope/backup
    entrypoint: [abslope, ledger]
    command: [backup, --out, ledger.db]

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
  backup:
  database:
