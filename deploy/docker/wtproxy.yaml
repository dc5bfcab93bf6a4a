listeners:
  - address: 0.0.0.0:8443
certificates:
  - {cert: tls/cert.pem, key: tls/key.pem}
routes:
  - upstream: app
upstreams:
  app:
    servers: [backend:4433]
    tls: {ca: tls/cert.pem, server_name: localhost}
# Not published: only the other containers reach it.
admin: {address: 0.0.0.0:9901}
log: {format: json}
