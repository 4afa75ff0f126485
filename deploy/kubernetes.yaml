# Workers for an existing Kafka. Set the image, the broker and the replicas, then:
#   kubectl create configmap regime-stream-models --from-file=models/
#   kubectl create secret generic regime-stream-kafka --from-file=kafka.properties
#   kubectl apply -f kubernetes.yaml
# A ConfigMap holds 1 MiB; for more models than that, mount a shared volume at /models.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: regime-stream-worker
  labels: &labels
    app.kubernetes.io/name: regime-stream
    app.kubernetes.io/component: worker
spec:
  # Any more than the topic has partitions stand idle.
  replicas: 2
  selector:
    matchLabels: *labels
  template:
    metadata:
      labels: *labels
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      # No probes: a worker exits when it has lost the brokers for two minutes, and the group
      # takes its partitions away if it hangs.
      containers:
        - name: worker
          image: regime-stream:0.1.0
          args:
            - cluster
            - --broker=kafka:9092
            - --model=/models
            - --state-dir=/var/lib/regime-stream/state
            - --kafka-option-file=/etc/regime-stream/kafka.properties
            - --log-format=json
          # A worker is one thread, so more cores would go unused.
          resources:
            requests: {cpu: "1", memory: 1Gi}
            limits: {memory: 3Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: models, mountPath: /models, readOnly: true}
            - {name: kafka, mountPath: /etc/regime-stream, readOnly: true}
            - {name: state, mountPath: /var/lib/regime-stream}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: models, configMap: {name: regime-stream-models}}
        - {name: kafka, secret: {secretName: regime-stream-kafka}}
        # The changelog topic holds the state that counts, so a pod needs no lasting disk.
        - {name: state, emptyDir: {}}
        - {name: tmp, emptyDir: {}}
