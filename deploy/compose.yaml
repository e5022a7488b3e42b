# A broker, a simulated reactor, the service and the dashboard. From the repository's root:
#   deploy/make-secrets.sh
#   docker compose --file deploy/compose.yaml up --build
name: rto

x-hardened: &hardened
  restart: unless-stopped
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: local  # rotates by itself

x-build: &build
  context: ..
  dockerfile: deploy/Dockerfile

services:
  mosquitto:
    <<: *hardened
    image: eclipse-mosquitto:2.0.22
    user: "1883:1883"
    command: [sh, /mosquitto/config/start.sh]
    volumes: ["./mosquitto:/mosquitto/config:ro"]
    secrets: [service.password, simulator.password, operator.password, viewer.password]
    ports: ["127.0.0.1:1883:1883"]

  simulator:
    <<: *hardened
    build: *build
    command: [rto-sim, serve, williams-otto-limits, --scenario, feed-cycle, --speed, "5000",
              --noise, "0.2", --latency, "0.05"]
    environment:
      RTO_BROKER: mqtt://mosquitto:1883
      RTO_USERNAME: simulator
      RTO_PASSWORD_FILE: /run/secrets/simulator.password
    secrets: [simulator.password]
    healthcheck:
      disable: true  # it serves no page; its health is its status topic
    depends_on: [mosquitto]

  service:
    <<: *hardened
    build: *build
    environment:
      RTO_BROKER: mqtt://mosquitto:1883
      RTO_USERNAME: service
      RTO_PASSWORD_FILE: /run/secrets/service.password
    secrets: [service.password]
    volumes: ["./rto.toml:/etc/rto/rto.toml:ro", "history:/var/lib/rto"]
    ports: ["127.0.0.1:9108:9108"]
    stop_grace_period: 40s  # longer than a loop's stop_timeout
    depends_on: [mosquitto]

  dashboard:
    <<: *hardened
    build: *build
    command: [rto, dashboard, --host, 0.0.0.0, --port, "8050", --token-file, /run/secrets/dashboard.token]
    environment:
      RTO_BROKER: mqtt://mosquitto:1883
      RTO_USERNAME: operator
      RTO_PASSWORD_FILE: /run/secrets/operator.password
    secrets: [operator.password, dashboard.token]
    ports: ["127.0.0.1:8050:8050"]
    healthcheck:
      test: [CMD, python, /opt/healthcheck.py, "8050", /]
    depends_on: [mosquitto]

volumes:
  history:

secrets:
  service.password: {file: ./secrets/service.password}
  simulator.password: {file: ./secrets/simulator.password}
  operator.password: {file: ./secrets/operator.password}
  viewer.password: {file: ./secrets/viewer.password}
  dashboard.token: {file: ./secrets/dashboard.token}
