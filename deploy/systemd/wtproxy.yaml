# /etc/wtproxy/wtproxy.yaml
listeners:
  - address: 0.0.0.0:443
  - address: "[::]:443"
certificates:
  - {cert: tls/cert.pem, key: tls/key.pem}
routes:
  - upstream: app
upstreams:
  app:
    servers: [backend.example.com:4433]
admin: {address: 127.0.0.1:9901}
workers: auto
