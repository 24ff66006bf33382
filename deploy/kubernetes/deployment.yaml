# Needs two secrets: fecstream-tls (tls.crt, tls.key) and fecstream-tokens (tokens).
apiVersion: apps/v1
kind: Deployment
metadata:
  name: fecstream
  labels: {app.kubernetes.io/name: fecstream}
spec:
  # The autoscaler sets the number of replicas.
  selector:
    matchLabels: {app.kubernetes.io/name: fecstream}
  # An old pod stays until clients can know its replacement: the cluster's DNS caches an answer for
  # 30 s, and a stock gRPC client asks again only every 30 s.
  minReadySeconds: 65
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  template:
    metadata:
      labels: {app.kubernetes.io/name: fecstream}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "9464"}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 40 # The pause before stopping, drain_timeout, and some more.
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: fecstream}
      initContainers:
        # The volume hides the image's kernels, which serve wherever the processor is like the build's.
        - name: kernels
          image: fecstream
          command: [cp, -R, /var/cache/fecstream/., /kernels]
          resources:
            requests: {cpu: 100m, memory: 128Mi}
            limits: {memory: 128Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: kernels, mountPath: /kernels}
      containers:
        - name: fecstream
          image: fecstream
          env:
            - {name: FECSTREAM_TLS_CERT, value: /etc/fecstream/tls/tls.crt}
            - {name: FECSTREAM_TLS_KEY, value: /etc/fecstream/tls/tls.key}
            - {name: FECSTREAM_TOKEN_FILE, value: /etc/fecstream/tokens/tokens}
            - {name: FECSTREAM_THREADS, value: "2"}
            - {name: FECSTREAM_MAX_MEMORY, value: 1GiB}
          ports:
            - {name: grpc, containerPort: 50051}
            - {name: health, containerPort: 50052}
            - {name: metrics, containerPort: 9464}
          # Kubernetes' gRPC probes cannot speak TLS, so they use the health port.
          startupProbe:
            grpc: {port: 50052}
            periodSeconds: 5
            failureThreshold: 120
          readinessProbe:
            grpc: {port: 50052}
            periodSeconds: 5
            timeoutSeconds: 2
          livenessProbe:
            grpc: {port: 50052}
            periodSeconds: 20
            timeoutSeconds: 5
          lifecycle:
            preStop:
              exec:
                command: [sleep, "5"] # While the pod's address leaves DNS.
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            # With no subPath, so that a changed secret reaches the server, which reloads it.
            - {name: tls, mountPath: /etc/fecstream/tls, readOnly: true}
            - {name: tokens, mountPath: /etc/fecstream/tokens, readOnly: true}
            - {name: kernels, mountPath: /var/cache/fecstream}
      volumes:
        - name: tls
          secret: {secretName: fecstream-tls}
        - name: tokens
          secret: {secretName: fecstream-tokens}
        - name: kernels
          emptyDir: {sizeLimit: 256Mi}
