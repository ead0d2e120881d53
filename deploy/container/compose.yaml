# A daemon, a sensor and a controller, each under a uid of its own. They share
# only the socket's folder: no network, no /dev/shm, no IPC or pid namespace.
#   docker compose -f deploy/container/compose.yaml up --build

x-confined: &confined
  build:
    context: ../..
    dockerfile: deploy/container/Dockerfile
  network_mode: none
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped

x-client: &client
  <<: *confined
  volumes: ["socket:/run/mailboxd:ro"]
  depends_on:
    mailboxd: {condition: service_healthy}

services:
  mailboxd:
    <<: *confined
    user: "9747:9747"
    command: [/usr/bin/mailboxd, --config, /etc/mailboxd/policy.toml]
    volumes:
      - socket:/run/mailboxd
      - ./policy.toml:/etc/mailboxd/policy.toml:ro
    ulimits:
      nofile: 65536
    healthcheck:
      test: [CMD, /usr/bin/mbctl, ls]
      interval: 2s

  sensor:
    <<: *client
    user: "9748:9748"
    command: [/usr/bin/sensor]

  control:
    <<: *client
    user: "9749:9749"
    command: [/usr/bin/control]

volumes:
  socket:
