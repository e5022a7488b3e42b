# Leave this file out if you have a broker already, and point RTO_BROKER at it in the others.
apiVersion: apps/v1
kind: Deployment
metadata: {name: mosquitto, namespace: rto}
spec:
  replicas: 1
  strategy: {type: Recreate}  # two brokers would split the clients between them
  selector:
    matchLabels: {app: mosquitto}
  template:
    metadata:
      labels: {app: mosquitto}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 1883
        runAsGroup: 1883
        fsGroup: 1883
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: mosquitto
          image: eclipse-mosquitto:2.0.22
          command: [sh, /mosquitto/config/start.sh]
          ports:
            - {name: mqtt, containerPort: 1883}
          readinessProbe:
            tcpSocket: {port: mqtt}
          volumeMounts:
            - {name: secrets, mountPath: /run/secrets, readOnly: true}
            - {name: config, mountPath: /mosquitto/config, readOnly: true}
            - {name: tmp, mountPath: /tmp}
          resources:
            requests: {cpu: 100m, memory: 32Mi}
            limits: {memory: 256Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
      volumes:
        - name: secrets
          secret: {secretName: rto}
        - name: config
          configMap: {name: mosquitto}
        - name: tmp
          emptyDir: {medium: Memory}
---
apiVersion: v1
kind: Service
metadata: {name: mosquitto, namespace: rto}
spec:
  selector: {app: mosquitto}
  ports:
    - {name: mqtt, port: 1883, targetPort: mqtt}
