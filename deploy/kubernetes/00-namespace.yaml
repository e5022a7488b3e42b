apiVersion: v1
kind: Namespace
metadata:
  name: rto
  labels:
    pod-security.kubernetes.io/enforce: restricted
---
# Only the namespace's own pods may connect. Add a rule for your Prometheus, your ingress or your real plants.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: own-pods-only, namespace: rto}
spec:
  podSelector: {}
  policyTypes: [Ingress]
  ingress:
    - from: [{podSelector: {}}]
