apiVersion: apps/v1
kind: Deployment
metadata:
  name: abslope
spec:
  replicas: 2
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels: {app.kubernetes.io/name: abslope}
  template:
    metadata:
      labels: {app.kubernetes.io/name: abslope}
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
      terminationGracePeriodSeconds: 45
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: abslope}
      containers:
        - name: service
          image: abslope:0.3.0
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          args: [serve]
          envFrom:
            - configMapRef: {name: abslope-settings}
          env:
            # Without this secret there is no ledger.
            - name: ABSLOPE_LEDGER
              valueFrom:
                secretKeyRef: {name: abslope-ledger, key: url, optional: true}
            - name: ABSLOPE_LEDGER_KEY
              valueFrom:
                secretKeyRef: {name: abslope-ledger, key: key, optional: true}
          ports:
            - {name: http, containerPort: 8000}
          startupProbe:
            httpGet: {path: /health/live, port: http}
            periodSeconds: 1
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /health/live, port: http}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /health/ready, port: http}
            periodSeconds: 5
            timeoutSeconds: 3
          lifecycle:
            # Keep answering until the Service has stopped sending requests here.
            preStop:
              exec: {command: [sleep, "5"]}
          resources:
            requests: {cpu: 500m, memory: 256Mi}
            limits: {memory: 1Gi}
          volumeMounts:
            - {name: store, mountPath: /var/lib/abslope/store, readOnly: true}
            - {name: files, mountPath: /etc/abslope, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: store
          persistentVolumeClaim: {claimName: abslope-store}
        - name: files
          projected:
            sources:
              - secret: {name: abslope-api-keys, optional: true}
              - secret: {name: abslope-files, optional: true}
        - name: tmp
          emptyDir: {sizeLimit: 64Mi}
---
apiVersion: v1
kind: Service
metadata:
  name: abslope
spec:
  selector: {app.kubernetes.io/name: abslope}
  ports:
    - {name: http, port: 80, targetPort: http}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: abslope
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: abslope}
