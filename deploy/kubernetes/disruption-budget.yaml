apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: fecstream
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: fecstream}
