# One of the replicas behind balancer.nft.
listeners:
  - address: 0.0.0.0:8443
certificates:
  - {cert: tls/cert.pem, key: tls/key.pem}
routes:
  - upstream: app
upstreams:
  app:
    servers: [backend.example.com:4433]
admin: {address: 127.0.0.1:9901}
