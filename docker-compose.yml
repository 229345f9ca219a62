# A head and its workers. `make up` writes .env and starts them: see docs/docker.md.
name: steinray

x-node: &node
  build:
    context: .
    args:
      BASE: ${BASE:-python:3.11-slim}
      PACKAGES: ${PACKAGES:-}
  # A node exits when any part of it dies, and a worker also when its head does.
  restart: unless-stopped
  stop_grace_period: 20s
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  ulimits:
    nofile: 65536

services:
  head:
    <<: *node
    command: [steinray-node, head, --host, 0.0.0.0, --max-jobs, "${MAX_JOBS:-1}"]
    environment:
      STEINRAY_TOKEN: ${STEINRAY_TOKEN:?run `make up`, which writes it to .env}
      RAY_AUTH_TOKEN: ${RAY_AUTH_TOKEN:?run `make up`, which writes it to .env}
    # The API alone, and to this machine alone. Never publish Ray's ports.
    ports: ["127.0.0.1:${API_PORT:-8000}:8000"]
    volumes: ["data:/data"]
    shm_size: 1gb

  worker:
    <<: *node
    # Left to itself, every worker would claim all the host's cores.
    command: [steinray-node, worker, "head:6379", --num-cpus, "${WORKER_CPUS:-1}"]
    environment:
      RAY_AUTH_TOKEN: ${RAY_AUTH_TOKEN:?run `make up`, which writes it to .env}
    # Ray's object store, which holds the curvature, takes 80% of this.
    shm_size: ${WORKER_SHM:-4gb}
    deploy:
      replicas: ${WORKERS:-2}
    depends_on: [head]
    healthcheck:
      # The file is there for as long as the node is in the cluster.
      test: [CMD, test, -s, /tmp/ray/ray_current_cluster]
      interval: 5s
      start_period: 90s

volumes:
  data:
