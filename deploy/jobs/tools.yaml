# The replicas mount the store read-only, so an operator works in this pod. It ends after an hour.
#   kubectl create -f deploy/jobs/tools.yaml
#   kubectl exec abslope-tools -- abslope models list    also: shadow VERSION, promote VERSION, rollback
apiVersion: v1
kind: Pod
metadata:
  name: abslope-tools
spec:
  terminationGracePeriodSeconds: 1
  # Otherwise the Service would set ABSLOPE_PORT to a URL.
  enableServiceLinks: false
  automountServiceAccountToken: false
  securityContext:
    runAsNonRoot: true
    runAsUser: 10001
    runAsGroup: 10001
    fsGroup: 10001
    fsGroupChangePolicy: OnRootMismatch
    seccompProfile: {type: RuntimeDefault}
  restartPolicy: Never
  containers:
    - name: tools
      image: abslope:0.3.0
      securityContext:
        readOnlyRootFilesystem: true
        allowPrivilegeEscalation: false
        capabilities: {drop: [ALL]}
      command: [sleep, "3600"]
      workingDir: /backup
      envFrom:
        - configMapRef: {name: abslope-settings}
      env:
        - name: ABSLOPE_LEDGER
          valueFrom:
            secretKeyRef: {name: abslope-ledger, key: url, optional: true}
        - name: ABSLOPE_LEDGER_KEY
          valueFrom:
            secretKeyRef: {name: abslope-ledger, key: key, optional: true}
      resources:
        requests: {cpu: 100m, memory: 128Mi}
        limits: {memory: 1Gi}
      volumeMounts:
        - {name: store, mountPath: /var/lib/abslope/store}
        - {name: backup, mountPath: /backup}
        - {name: files, mountPath: /etc/abslope, readOnly: true}
        - {name: tmp, mountPath: /tmp}
  volumes:
    - name: store
      persistentVolumeClaim: {claimName: abslope-store}
    - name: backup
      persistentVolumeClaim: {claimName: abslope-backup}
    - name: files
      secret: {secretName: abslope-files, optional: true}
    - name: tmp
      emptyDir: {sizeLimit: 256Mi}
