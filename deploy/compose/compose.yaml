# Two edge regions, a core, a mapper and the demo's origin. docs/containers.md says how to try it.
name: ringcdn

x-node: &node
  image: ${RINGCDN_IMAGE:-ringcdn}
  environment:
    RINGCDN_CONFIG: /etc/ringcdn/ringcdn.toml
    # These are no secrets. Set your own before you publish a port beyond 127.0.0.1.
    RINGCDN_SECRET: ${RINGCDN_SECRET:-the-compose-secret-is-no-secret}
    RINGCDN_ADMIN_TOKEN: ${RINGCDN_ADMIN_TOKEN:-the-compose-token-is-no-secret}
  restart: unless-stopped
  # Longer than drain_timeout.
  stop_grace_period: 40s

services:
  eu-1:
    <<: *node
    command: [node, eu-1, --watch]
    ports: ["127.0.0.1:8081:8080"]
    volumes: ["./config:/etc/ringcdn:ro", "eu-1:/var/lib/ringcdn"]
  eu-2:
    <<: *node
    command: [node, eu-2, --watch]
    ports: ["127.0.0.1:8082:8080"]
    volumes: ["./config:/etc/ringcdn:ro", "eu-2:/var/lib/ringcdn"]
  us-1:
    <<: *node
    command: [node, us-1, --watch]
    ports: ["127.0.0.1:8083:8080"]
    volumes: ["./config:/etc/ringcdn:ro", "us-1:/var/lib/ringcdn"]
  core-1:
    <<: *node
    command: [node, core-1, --watch]
    volumes: ["./config:/etc/ringcdn:ro", "core-1:/var/lib/ringcdn"]
  map-1:
    <<: *node
    command: [node, map-1, --watch]
    ports: ["127.0.0.1:7053:7053/udp", "127.0.0.1:7053:7053/tcp", "127.0.0.1:7500:7500"]
    volumes: ["./config:/etc/ringcdn:ro", "map-1:/var/lib/ringcdn"]
  # Put your own server in its place. This one reads the topology file for its page.
  origin:
    <<: *node
    command: [demo-origin, "0.0.0.0:8080"]
    stop_signal: SIGKILL
    volumes: ["./config:/etc/ringcdn:ro"]

  prometheus:
    profiles: [monitoring]
    image: ${PROMETHEUS_IMAGE:-docker.io/prom/prometheus:v3.5.0}
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ../alerts.yml:/etc/prometheus/alerts.yml:ro
  grafana:
    profiles: [monitoring]
    image: ${GRAFANA_IMAGE:-docker.io/grafana/grafana:12.1.0}
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /var/lib/dashboards/ringcdn.json
    volumes:
      - ./grafana/datasources.yml:/etc/grafana/provisioning/datasources/ringcdn.yml:ro
      - ./grafana/dashboards.yml:/etc/grafana/provisioning/dashboards/ringcdn.yml:ro
      - ../grafana.json:/var/lib/dashboards/ringcdn.json:ro

volumes:
  eu-1:
  eu-2:
  us-1:
  core-1:
  map-1:
