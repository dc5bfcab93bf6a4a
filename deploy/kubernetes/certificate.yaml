# cert-manager keeps the Secret wtproxy-tls renewed. Without cert-manager, make that Secret yourself.
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  name: wtproxy
spec:
  secretName: wtproxy-tls
  dnsNames: [chat.example.com]
  privateKey: {algorithm: ECDSA, size: 256, rotationPolicy: Always}
  # One that solves DNS-01: the Service has no port 80, and the pods answer no challenge.
  issuerRef: {kind: ClusterIssuer, name: letsencrypt}
