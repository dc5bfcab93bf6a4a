# What each key of wtproxy.yaml means. Durations are in seconds, and sizes in bytes.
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
    match: sessions
    timeouts: {connect: 7, response: 600, stall: 660}
    auth:
      jwt:
        keys: https://127.0.0.1:1/jwks
        ca: cert.pem
        issuer: https://id.test
        audience: rooms
        from: ["cookie:id", "query:key"]
        claims_to_headers: {sub: x-user}
        close_at_expiry: true
      forward: {upstream: web, path: /verify, copy_headers: [x-tier], user_header: x-name}
    policy: policies.py:admit
    limits:
      sessions: 5000
      sessions_per_user: 3
      bytes_per_second: 1048576
      datagrams_per_second: 200
  - upstream: web
    path: /web
    auth:
      jwt: {secret: 0123456789abcdef0123456789abcdef}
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
  connect: 20
  handshake: 21
  request_head: 12
  response: 120
  stall: 3600
  idle: 45
  linger: 2.5
  drain_delay: 0.1
  drain: 31
  datagram: 0.2
  upgrade: 7200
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
