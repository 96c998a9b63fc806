# A scheduler and two workers that share the folder NCCA_DATA, which uid 10001 must be able to write.
#   NCCA_DATA=/srv/ncca docker compose -f deploy/compose.yaml run --rm fit
#   NCCA_DATA=/srv/ncca docker compose -f deploy/compose.yaml run --rm embed
name: ncca-scale

x-common: &common
  image: ncca-scale:0.2.0
  pull_policy: never
  init: true
  volumes:
    - ${NCCA_DATA:?Set NCCA_DATA to the folder with the data}:/data

services:
  # No port is published: whoever reaches a scheduler can run code on its workers.
  scheduler:
    <<: *common
    command: [dask, scheduler, --port, "8786", --no-dashboard]

  worker:
    <<: *common
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "1", --memory-limit, 1GiB, --no-dashboard]
    depends_on: [scheduler]
    deploy:
      replicas: 2
      resources:
        limits:
          memory: 1280M # The worker's 1 GiB, and its nanny.

  fit:
    <<: *common
    profiles: [jobs]
    depends_on: [worker]
    command: [ncca-scale, fit, /data/x.zarr, /data/y.zarr, --out, /data/model,
              --scheduler, "tcp://scheduler:8786", --workers, "2"]

  embed:
    <<: *common
    profiles: [jobs]
    depends_on: [worker]
    command: [ncca-scale, embed, /data/model, --inbox, /data/inbox, --outbox, /data/outbox,
              --scheduler, "tcp://scheduler:8786"]
