# A scheduler and workers on a network with no way in or out. From the project's root:
#
#   cluster/make-keys.sh
#   export TUNER_USER=$(id -u):$(id -g)
#   docker compose -f cluster/compose.yaml up -d --build --scale worker=8
#   docker compose -f cluster/compose.yaml run --rm tuner run campaigns/1u.toml --scheduler tls://scheduler:8786
x-node: &node
  build: { context: .., dockerfile: cluster/Dockerfile }
  user: ${TUNER_USER:?export TUNER_USER as the top of this file says}
  entrypoint: [bash, -c, 'source /keys/tls.env && exec "$$@"', --]
  volumes: ["../keys:/keys:ro"]

services:
  scheduler:
    <<: *node
    command: [dask, scheduler, --protocol, tls, --port, "8786", --no-dashboard, --dashboard-address, "127.0.0.1:0"]
  worker:
    <<: *node
    command: [dask, worker, "tls://scheduler:8786", --nthreads, "1", --no-dashboard, --dashboard-address, "127.0.0.1:0"]
    restart: on-failure
  tuner:
    <<: *node
    profiles: [client]
    entrypoint: [bash, -c, 'source /keys/tls.env && exec tuner "$$@"', --]
    volumes: ["../keys:/keys:ro", "..:/work"]

networks:
  default:
    internal: true
