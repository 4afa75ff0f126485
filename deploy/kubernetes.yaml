# Workers for an existing Kafka. Set the image, the broker and the replicas, then:
#   python -m zipfile -c models.zip models
#   kubectl create configmap regime-stream-models --from-file=models.zip
#   kubectl create secret generic regime-stream-kafka --from-file=kafka.properties
#   kubectl apply -f kubernetes.yaml
# The models are zipped because names such as BTC%2FUSD.json and ^GSPC.json can't be a ConfigMap's keys.
# After replacing them, run: kubectl rollout restart deployment/regime-stream-worker
# A ConfigMap holds 1 MiB. For more, or for new models with no restart, drop the init container and
# mount a shared volume at /data/models.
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
      initContainers:
        - name: unpack
          image: &image regime-stream:0.1.0
          command: [python, -m, zipfile, -e, /packed/models.zip, /data]
          securityContext: &confined
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: packed, mountPath: /packed, readOnly: true}
            - {name: data, mountPath: /data}
      # No probes: a worker exits when it has lost the brokers for two minutes, and the group
      # takes its partitions away if it hangs.
      containers:
        - name: worker
          image: *image
          args:
            - cluster
            - --broker=kafka:9092
            - --model=/data/models
            - --state-dir=/var/lib/regime-stream/state
            - --kafka-option-file=/etc/regime-stream/kafka.properties
            - --log-format=json
          # A worker is one thread, so more cores would go unused.
          resources:
            requests: {cpu: "1", memory: 1Gi}
            limits: {memory: 3Gi}
          securityContext: *confined
          volumeMounts:
            - {name: data, mountPath: /data, readOnly: true}
            - {name: kafka, mountPath: /etc/regime-stream, readOnly: true}
            - {name: state, mountPath: /var/lib/regime-stream}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: packed, configMap: {name: regime-stream-models}}
        - {name: data, emptyDir: {}}
        - {name: kafka, secret: {secretName: regime-stream-kafka}}
        # The changelog topic holds the state that counts, so a pod needs no lasting disk.
        - {name: state, emptyDir: {}}
        - {name: tmp, emptyDir: {}}
