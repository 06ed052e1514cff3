# RabbitMQ with Harepost as its sidecar. First:
#   kubectl create secret generic harepost --from-literal=password=... --from-literal=token=...
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: harepost
spec:
  serviceName: harepost
  replicas: 1
  selector:
    matchLabels: {app: harepost}
  template:
    metadata:
      labels: {app: harepost}
    spec:
      terminationGracePeriodSeconds: 60
      enableServiceLinks: false
      initContainers:
        # Not fsGroup, which would also open RabbitMQ's cookie to the group, and that it refuses.
        - name: own-state
          image: harepost:0.1.0
          command: [chown, "10001:10001", /var/lib/harepost]
          securityContext: {runAsUser: 0}
          volumeMounts:
            - {name: state, mountPath: /var/lib/harepost}
      containers:
        - name: rabbitmq
          image: rabbitmq:4.3.6
          env:
            - {name: RABBITMQ_DEFAULT_USER, value: harepost}
            - name: RABBITMQ_DEFAULT_PASS
              valueFrom:
                secretKeyRef: {name: harepost, key: password}
          ports:
            - {name: amqp, containerPort: 5672}
          readinessProbe:
            tcpSocket: {port: amqp}
          lifecycle:
            # Harepost needs the broker to take its last results.
            preStop:
              exec:
                command: [sleep, "35"]
          volumeMounts:
            - {name: data, mountPath: /var/lib/rabbitmq}

        - name: harepost
          image: harepost:0.1.0 # built from docker/Dockerfile
          env:
            - name: PASSWORD
              valueFrom:
                secretKeyRef: {name: harepost, key: password}
            - {name: HAREPOST_CONNECTION_RABBITMQURL, value: "amqp://harepost:$(PASSWORD)@localhost:5672/"}
            - {name: HAREPOST_API_LISTEN, value: "0.0.0.0:8670"}
            - name: HAREPOST_API_TOKEN
              valueFrom:
                secretKeyRef: {name: harepost, key: token}
          ports:
            - {name: http, containerPort: 8670}
          livenessProbe:
            httpGet: {path: /healthz, port: http}
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
          resources:
            requests: {cpu: 100m, memory: 64Mi}
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: state, mountPath: /var/lib/harepost}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 10Gi}
    # For the pauses and sources that are set through the API.
    - metadata: {name: state}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 1Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: harepost
spec:
  clusterIP: None
  selector: {app: harepost}
  ports:
    - {name: amqp, port: 5672}
    - {name: http, port: 8670}
