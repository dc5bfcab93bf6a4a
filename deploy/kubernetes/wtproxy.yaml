# For Kubernetes 1.26 or later, and a load balancer that takes TCP and UDP on one address.
# It needs the image in your registry, and a Secret of type kubernetes.io/tls named wtproxy-tls.
apiVersion: v1
kind: ConfigMap
metadata:
  name: wtproxy
data:
  wtproxy.yaml: |
    listeners:
      - address: 0.0.0.0:8443
    certificates:
      - {cert: /etc/wtproxy/tls/tls.crt, key: /etc/wtproxy/tls/tls.key}
    routes:
      - upstream: app
    upstreams:
      app:
        # A headless Service, so that each pod is a server of its own.
        servers: [backend.default.svc.cluster.local:4433]
    admin: {address: 0.0.0.0:9901}
    log: {format: json}
    # The delay must outlast the time that your balancer takes to stop sending new clients.
    timeouts: {drain_delay: 15s, drain: 60s}
    limits: {buffered: 256MiB, connections: 3000}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: wtproxy
spec:
  replicas: 2
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  selector:
    matchLabels: {app.kubernetes.io/name: wtproxy}
  template:
    metadata:
      labels: {app.kubernetes.io/name: wtproxy}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "9901"}
    spec:
      # Longer than drain_delay and drain together.
      terminationGracePeriodSeconds: 85
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: wtproxy}
      containers:
        - name: wtproxy
          image: registry.example.com/wtproxy:0.1.0
          args: [run, /etc/wtproxy/config/wtproxy.yaml]
          ports:
            - {name: https, containerPort: 8443, protocol: TCP}
            - {name: quic, containerPort: 8443, protocol: UDP}
            - {name: admin, containerPort: 9901, protocol: TCP}
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 2
            timeoutSeconds: 2
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            initialDelaySeconds: 5
            timeoutSeconds: 5
          resources:
            requests: {cpu: "1", memory: 1Gi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/wtproxy/config, readOnly: true}
            # With no subPath, so that a renewed Secret reaches the running pod.
            - {name: tls, mountPath: /etc/wtproxy/tls, readOnly: true}
      volumes:
        - name: config
          configMap: {name: wtproxy}
        - name: tls
          secret: {secretName: wtproxy-tls, defaultMode: 0440}
---
apiVersion: v1
kind: Service
metadata:
  name: wtproxy
spec:
  type: LoadBalancer
  # Keeps the client's address, which the limits and X-Forwarded-For go by.
  externalTrafficPolicy: Local
  selector: {app.kubernetes.io/name: wtproxy}
  ports:
    - {name: https, port: 443, targetPort: https, protocol: TCP}
    - {name: quic, port: 443, targetPort: quic, protocol: UDP}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: wtproxy
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: wtproxy}
