# docker compose up                        the service, on http://localhost:8000
# docker compose run --rm retrain          retrain once on ./data/export.csv
# docker compose --profile schedule up     the service, and retraining every day
# docker compose run --rm models rollback  also: list, promote VERSION
name: abslope

x-container: &container
  build: .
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

services:
  service:
    <<: *container
    restart: unless-stopped
    stop_grace_period: 40s
    ports:
      - "127.0.0.1:${SERVICE_PORT:-8000}:8000"
    environment:
      ABSLOPE_API_KEYS: ${ABSLOPE_API_KEYS:-}
      # Only because the port is published on localhost alone. Remove it before you publish it further.
      ABSLOPE_ALLOW_UNAUTHENTICATED: "true"
    volumes:
      - store:/var/lib/abslope/store:ro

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

volumes:
  store:
