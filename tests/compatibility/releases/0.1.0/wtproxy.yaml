# Every key of 0.1.0, each at least once with a value that is not its default.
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
    host: "*.Example.com"
    path: /rooms/
    origins: ["https://Example.com:443"]
    name: chat
    strip_prefix: true
    authority: rooms.internal
    request_headers:
      set: {X-Edge: one}
      remove: [X-Debug]
    response_headers:
      set: {X-Served-By: edge}
      remove: [Server]
  - upstream: web
    path: /web
  - upstream: rooms
upstreams:
  rooms:
    servers: [127.0.0.1:5433]
    dns_refresh: 1m
    protocol: h2
    h2_dialect: draft-09
    tls:
      ca: cert.pem
      server_name: localhost
      client_certificate: {cert: cert.pem, key: key.pem}
    balance: hash_header
    hash_header: X-Room
    health: {failures: 3, interval: 1500ms, active: true, path: /health}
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
  connect: 20s
  handshake: 21
  request_head: 12s
  response: 2m
  stall: 1h
  idle: 45s
  linger: 2500ms
  drain_delay: 100ms
  drain: 31s
limits:
  stream_window: 256KiB
  session_window: 4MiB
  streams: 128
  sessions_per_connection: 50
  early_streams: 32
  datagram_queue: 100KB
  header_size: 32768
  connections: 900
  connections_per_address: 800
  handshakes: 700
  sessions: 600
  session_rate: 500
  buffered: 2GB
