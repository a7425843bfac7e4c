apiVersion: batch/v1
kind: CronJob
metadata:
  name: abslope-retrain
spec:
  schedule: "30 3 * * *"
  concurrencyPolicy: Forbid
  startingDeadlineSeconds: 3600
  jobTemplate:
    spec:
      activeDeadlineSeconds: 7200
      backoffLimit: 2
      # Bad input (2) and a refused candidate (3) would come out the same on a second try.
      podFailurePolicy:
        rules:
          - action: FailJob
            onExitCodes: {operator: In, values: [2, 3]}
      template:
        metadata:
          labels: {app.kubernetes.io/name: abslope-retrain}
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
            - name: retrain
              image: abslope:0.3.0
              securityContext:
                readOnlyRootFilesystem: true
                allowPrivilegeEscalation: false
                capabilities: {drop: [ALL]}
              workingDir: /data
              # Without --hold, a candidate that passes the gate goes live by itself.
              args: [retrain, export.csv, --hold]
              # To read a database, put its URL in the place of the file and add --query, export.sql.
              env:
                - name: PGPASSWORD
                  valueFrom:
                    secretKeyRef: {name: abslope-export, key: password, optional: true}
              resources:
                requests: {cpu: "1", memory: 1Gi}
                limits: {cpu: "2", memory: 4Gi}
              volumeMounts:
                - {name: store, mountPath: /var/lib/abslope/store}
                - {name: data, mountPath: /data, readOnly: true}
                - {name: tmp, mountPath: /tmp}
          volumes:
            - name: store
              persistentVolumeClaim: {claimName: abslope-store}
            - name: data
              persistentVolumeClaim: {claimName: abslope-data, readOnly: true}
            - name: tmp
              emptyDir: {sizeLimit: 256Mi}
