# kubectl create -f deploy/jobs/rollback.yaml
# Delete the finished job to go back further.
apiVersion: batch/v1
kind: Job
metadata:
  name: abslope-rollback
spec:
  # A second try could go back a second version.
  backoffLimit: 0
  ttlSecondsAfterFinished: 600
  template:
    metadata:
      labels: {app.kubernetes.io/name: abslope-models}
    spec:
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
        - name: models
          image: abslope:0.3.0
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          args: [models, rollback]
          resources:
            requests: {cpu: 100m, memory: 128Mi}
            limits: {memory: 1Gi}
          volumeMounts:
            - {name: store, mountPath: /var/lib/abslope/store}
      volumes:
        - name: store
          persistentVolumeClaim: {claimName: abslope-store}
