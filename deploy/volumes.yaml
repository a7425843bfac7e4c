# Replicas on several nodes share the store. Its file system must support flock and atomic renames.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: abslope-store
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests: {storage: 1Gi}
---
# The registry's export arrives here. The replicas do not mount it.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: abslope-data
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests: {storage: 1Gi}
---
# Copies of the ledger go here.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: abslope-backup
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests: {storage: 5Gi}
