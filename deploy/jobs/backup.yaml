# Apply this once the secret abslope-ledger exists. It keeps one copy of the ledger for each day of the week.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: abslope-backup
spec:
  schedule: "0 3 * * *"
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      activeDeadlineSeconds: 3600
      backoffLimit: 2
      template:
        metadata:
          labels: {app.kubernetes.io/name: abslope-backup}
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
            - name: backup
              image: abslope:0.3.0
              securityContext:
                readOnlyRootFilesystem: true
                allowPrivilegeEscalation: false
                capabilities: {drop: [ALL]}
              workingDir: /backup
              command: [sh, -c, "exec abslope ledger backup --out ledger-$$(date +%a).db"]
              env:
                - name: ABSLOPE_LEDGER
                  valueFrom:
                    secretKeyRef: {name: abslope-ledger, key: url}
              resources:
                requests: {cpu: 100m, memory: 128Mi}
                limits: {memory: 1Gi}
              volumeMounts:
                - {name: backup, mountPath: /backup}
                - {name: tmp, mountPath: /tmp}
          volumes:
            - name: backup
              persistentVolumeClaim: {claimName: abslope-backup}
            - name: tmp
              emptyDir: {sizeLimit: 256Mi}
