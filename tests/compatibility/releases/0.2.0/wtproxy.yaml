# Every key of 0.2.0, each at least once with a value that is not its default.
listeners:
  - address: 127.0.0.1:0
    protocols: [h3, h2]
    h2_dialect: draft-09
    proxy_protocol: required
    congestion_control: reno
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
    match: sessions
    timeouts: {connect: 7s, response: 10m, stall: 11m}
    auth:
      jwt:
        keys: https://127.0.0.1:1/jwks
        ca: cert.pem
        issuer: https://id.test
        audience: rooms
        from: ["cookie:id", "query:key"]
        claims_to_headers: {sub: X-User}
        close_at_expiry: true
      forward: {upstream: web, path: /verify, copy_headers: [x-tier], user_header: x-name}
    policy: policies.py:admit
    limits:
      sessions: 5000
      sessions_per_user: 3
      bytes_per_second: 1MiB
      datagrams_per_second: 200
  - upstream: web
    path: /web
    auth:
      jwt: {secret: "${env:WTPROXY_UNSET:-0123456789abcdef0123456789abcdef}"}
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
  pinned:
    servers: [{address: 127.0.0.1:5434, weight: 9}]
    h3_dialect: draft-02
    congestion_control: reno
    balance: hash_query
    hash_key: room
    tls:
      certificate_hashes: [9f86d081884c7d659a2feaa0c55ad015a3bf4f1b2b0b822cd15d6c15b0f00a08]
admin:
  address: 127.0.0.1:0
  token: 0123456789abcdef
acme:
  domains: [chat.example.test]
  agree_to_terms: true
  email: ops@example.test
  storage: state
  directory: https://127.0.0.1:1/dir
  ca: cert.pem
redirect:
  address: 127.0.0.1:0
drain_close: {code: 4001, reason: restarting}
tracing: {endpoint: "http://127.0.0.1:1", sample: 0.5}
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
  datagram: 200ms
  upgrade: 2h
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
