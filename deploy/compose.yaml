# A simulated link between two containers. In this folder: docker compose up
# Its key is not secret. See docs/deployment.md.
name: qkdpost

x-container: &container
  image: qkdpost  # which `provision` builds
  pull_policy: never  # a registry's image of that name is not ours
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # Key must reach no disk but the pool's. The second limit is for memory and swap together, so it leaves no swap.
  mem_limit: 2g
  memswap_limit: 2g
  ulimits:
    core: 0
  logging:
    driver: local  # which rotates

x-node: &node
  <<: *container
  depends_on:
    provision:
      condition: service_completed_successfully
  restart: on-failure:5  # not for ever: exit status 2 needs an operator
  stop_grace_period: 2m  # a busy, slow host can need more than 20 s

x-healthcheck: &healthcheck
  interval: 15s
  timeout: 15s
  start_period: 5m  # for a slow host; the first answer ends it

services:
  provision:
    <<: *container
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    command: [python, provision.py]
    environment:
      ALICE_HOST: alice
      BOB_HOST: bob
      BASE_PORT: "7400"
      DASHBOARD_HOST: 0.0.0.0  # inside the container; `ports` keeps it to the host's loopback
    network_mode: none
    volumes:
      - alice:/var/lib/qkdpost/alice
      - bob:/var/lib/qkdpost/bob

  alice:
    <<: *node
    command: [qkdpost, alice, alice/config.toml]
    healthcheck:
      <<: *healthcheck
      test: [CMD, python, healthcheck.py, "7403"]
    volumes:
      - alice:/var/lib/qkdpost/alice
    ports:
      - 127.0.0.1:7401:7401  # gRPC
      - 127.0.0.1:7402:7402  # ETSI 014
      - 127.0.0.1:7403:7403  # the dashboard

  bob:
    <<: *node
    command: [qkdpost, bob, bob/config.toml]
    healthcheck:
      <<: *healthcheck
      test: [CMD, python, healthcheck.py, "7406"]
    volumes:
      - bob:/var/lib/qkdpost/bob
    ports:
      - 127.0.0.1:7404:7404  # gRPC
      - 127.0.0.1:7405:7405  # ETSI 014
      - 127.0.0.1:7406:7406  # the dashboard

  # What a client on the host needs, and no more: docker compose run --rm -T credentials | tar -x
  credentials:
    <<: *container
    profiles: [credentials]  # so `up` leaves it out
    command: >-
      tar --create --transform s,^,credentials/,
      alice/config.toml alice/clients alice/tls/ca.crt
      bob/config.toml bob/clients bob/tls/ca.crt
    logging:
      driver: none  # its output holds private keys
    network_mode: none
    volumes:
      - alice:/var/lib/qkdpost/alice:ro
      - bob:/var/lib/qkdpost/bob:ro

volumes:
  alice:
  bob:
