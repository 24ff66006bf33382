# docker compose -f deploy/compose.yaml up -d
# Every port is published on the host's loopback only, so nothing here has TLS or a password.
x-restricted: &restricted
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  fecstream:
    <<: *restricted
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    read_only: true
    environment:
      FECSTREAM_INSECURE: "true"
      FECSTREAM_MAX_MEMORY: 1GiB
    mem_limit: 2g
    stop_grace_period: 30s
    ports: ["127.0.0.1:50051:50051", "127.0.0.1:9464:9464"]
    volumes: ["kernels:/var/cache/fecstream"]

  # Passes on what `fecstream scrub` writes to this folder of the host.
  scrub-results:
    <<: *restricted
    image: prom/node-exporter:v1.8.2
    read_only: true
    command:
      - --collector.disable-defaults
      - --collector.textfile
      - --collector.textfile.directory=/results
    volumes: ["${SCRUB_RESULTS:-/var/lib/fecstream}:/results:ro"]

  prometheus:
    <<: *restricted
    image: prom/prometheus:v2.53.3
    read_only: true
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --storage.tsdb.retention.time=35d # An alert looks back 31 days.
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["./prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]

  grafana:
    <<: *restricted
    image: grafana/grafana:11.4.0
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_AUTH_BASIC_ENABLED: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/fecstream.json
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./grafana/datasource.yaml:/etc/grafana/provisioning/datasources/prometheus.yaml:ro
      - ./grafana/provider.yaml:/etc/grafana/provisioning/dashboards/fecstream.yaml:ro
      - ./grafana/dashboard.json:/etc/grafana/dashboards/fecstream.json:ro

volumes:
  kernels: {}
  prometheus: {}
