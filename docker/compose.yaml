# docker compose -f docker/compose.yaml run --rm ale-heat COMMAND
services:
  ale-heat:
    build:
      context: ..
      dockerfile: docker/Dockerfile
      args:
        BASE: ${BASE:-debian:13-slim}
    image: ale-heat
    # Files in the mounted folder belong to this user.
    user: "${HOST_UID:-1000}:${HOST_GID:-1000}"
    # MPI ranks talk through shared memory, and the default 64 MB is too little.
    shm_size: 1gb
    volumes:
      - ${DATA:-${PWD}}:/data
      - home:/home/heat

volumes:
  home:
