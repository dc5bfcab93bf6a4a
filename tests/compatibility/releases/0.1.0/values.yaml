# What each key of wtproxy.yaml means. Durations are in seconds, and sizes in bytes.
listeners:
  - address: 127.0.0.1:0
    protocols: [h3, h2]
    h2_dialect: draft-09
    proxy_protocol: true
trusted_proxies: [10.0.0.0/8, "2001:db8::/32"]
certificates:
  - {cert: cert.pem, key: key.pem}
routes:
  - upstream: rooms
    host: "*.example.com"
    path: /rooms
    origins: ["https://example.com"]
    name: chat
    strip_prefix: true
    authority: rooms.internal
    request_headers:
      set: {x-edge: one}
      remove: [x-debug]
    response_headers:
      set: {x-served-by: edge}
      remove: [server]
  - upstream: web
    path: /web
  - upstream: rooms
upstreams:
  rooms:
    servers: [127.0.0.1:5433]
    dns_refresh: 60
    protocol: h2
    h2_dialect: draft-09
    tls:
      ca: cert.pem
      server_name: localhost
      client_certificate: {cert: cert.pem, key: key.pem}
    balance: hash_header
    hash_header: x-room
    health: {failures: 3, interval: 1.5, active: true, path: /health}
  web:
    servers: [127.0.0.1:5434]
    protocol: http1
    tls: {enabled: false}
    balance: hash_path
admin:
  address: 127.0.0.1:0
workers: 2
log: {format: json, level: debug, queries: true, rate: 100, qlog: traces}
timeouts:
  connect: 20
  handshake: 21
  request_head: 12
  response: 120
  stall: 3600
  idle: 45
  linger: 2.5
  drain_delay: 0.1
  drain: 31
limits:
  stream_window: 262144
  session_window: 4194304
  streams: 128
  sessions_per_connection: 50
  early_streams: 32
  datagram_queue: 100000
  header_size: 32768
  connections: 900
  connections_per_address: 800
  handshakes: 700
  sessions: 600
  session_rate: 500
  buffered: 2000000000
