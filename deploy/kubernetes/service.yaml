# Headless: the name resolves to every ready pod, and gRPC's round-robin spreads calls over them.
apiVersion: v1
kind: Service
metadata:
  name: fecstream
  labels: {app.kubernetes.io/name: fecstream}
spec:
  clusterIP: None
  selector: {app.kubernetes.io/name: fecstream}
  ports:
    - {name: grpc, port: 50051, targetPort: grpc, appProtocol: grpc}
    - {name: metrics, port: 9464, targetPort: metrics}
