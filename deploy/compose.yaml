# HF_TOKEN=... SHIELDSERVE_API_KEY=... docker compose -f deploy/compose.yaml up
name: shieldserve

services:
  shieldserve:
    build: {context: .., dockerfile: Dockerfile.cuda}
    image: shieldserve
    environment:
      HF_TOKEN: ${HF_TOKEN:?ShieldGemma is gated, so set HF_TOKEN}
      SHIELDSERVE_API_KEY: ${SHIELDSERVE_API_KEY:?choose a key for callers}
      SHIELDSERVE_CONFIG: /etc/shieldserve/shieldserve.toml
      SHIELDSERVE_RATE_LIMIT_STORE: redis://valkey:6379
    depends_on: [valkey]
    ports: ["127.0.0.1:8080:8080"]
    volumes:
      # The folder and not the file, so that an editor's replacement of the file is seen.
      - .:/etc/shieldserve:ro
      - cache:/cache
    deploy:
      resources:
        reservations:
          devices: [{driver: nvidia, count: 1, capabilities: [gpu]}]
    restart: unless-stopped
    stop_grace_period: 45s

  # Replicas share tenants' rate limits here. It has no password, so it publishes no port.
  valkey:
    image: valkey/valkey:8.1
    command: [valkey-server, --save, "", --maxmemory, 64mb]
    restart: unless-stopped

  prometheus:
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["./prometheus:/etc/prometheus:ro", "metrics:/prometheus"]
    restart: unless-stopped

  grafana:
    image: grafana/grafana:12.1.0
    environment:
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
    ports: ["127.0.0.1:3000:3000"]
    volumes: ["./grafana:/dashboards:ro", "grafana:/var/lib/grafana"]
    configs:
      - {source: datasource, target: /etc/grafana/provisioning/datasources/prometheus.yaml}
      - {source: dashboards, target: /etc/grafana/provisioning/dashboards/shieldserve.yaml}
    restart: unless-stopped

configs:
  datasource:
    content: "{apiVersion: 1, datasources: [{name: Prometheus, type: prometheus, access: proxy, url: 'http://prometheus:9090', isDefault: true}]}"
  dashboards:
    content: "{apiVersion: 1, providers: [{name: shieldserve, options: {path: /dashboards}}]}"

volumes:
  cache:
  metrics:
  grafana:
