# Pod N needs the Secret RELEASE-N-identity, made from a folder that `mesh ca issue` wrote.
replicas: 3

image:
  # No image is published. Build one from the Dockerfile, and push it to your registry.
  repository: mesh
  tag: "" # default: the chart's appVersion
  pullPolicy: IfNotPresent
  pullSecrets: []

identity:
  # false: a changed Secret reaches the running pod, and every pod can read the others' keys.
  # true: a pod sees only its own key, and must restart for a new certificate or crl.pem.
  private: false

storage:
  # By default a node keeps up to 11 GiB; see "Disk" in docs/operations.md.
  size: 16Gi
  className: "" # default: the cluster's

# Keys of node.yaml, and of its one realm. Seeds that are given here are added to the first three pods.
config: {}
realm: {}
# Further files beside node.yaml, by name, such as rules.yaml. A change restarts no pod.
files: {}
# Further variables, as in a pod's `env`.
env: []

clusterDomain: cluster.local
serviceType: ClusterIP
resources:
  requests: { cpu: 100m, memory: 256Mi }
podAnnotations: {}
nodeSelector: {}
tolerations: []
