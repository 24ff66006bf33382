apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [deployment.yaml, service.yaml, autoscaler.yaml, disruption-budget.yaml]
images:
  - name: fecstream
    newName: registry.example.com/fecstream # Where you pushed the image.
    newTag: latest
