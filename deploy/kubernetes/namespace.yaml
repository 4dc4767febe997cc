# Apply this first: a namespace, the policy that closes it, and the disk that its pods share.
#
# Exposure: Dask has no login here, and whoever reaches a scheduler or worker can run code on it.
# Only this policy keeps other pods out, and only if the cluster's network plugin enforces policies.
apiVersion: v1
kind: Namespace
metadata:
  name: sae-dist
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: only-from-within
  namespace: sae-dist
spec:
  podSelector: {}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector: {}
        # The operator asks the scheduler which workers to retire.
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: dask-operator
          podSelector:
            matchLabels:
              app.kubernetes.io/name: dask-kubernetes-operator
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: data
  namespace: sae-dist
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests:
      storage: 100Gi
