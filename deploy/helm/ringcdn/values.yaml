image:
  # Build it from the Containerfile, and push it where your cluster can pull it.
  repository: ringcdn
  # The chart's appVersion, if it is empty.
  tag: ""
  pullPolicy: IfNotPresent
  pullSecrets: []

# Each is a [[site]] of the topology file, with the same keys. Changing them restarts no pod.
sites: []
#  - name: www
#    hosts: [www.example.com]
#    origin: http://web.default.svc:8080
#    rule:
#      - { path: /api/*, bypass: true }

# More of the topology file, by its own keys: limits, log, acme, dns, and lists of region, node and token.
config: {}

# A Secret with the keys secret, admin-token and metrics-token. Without one, the chart makes its own, which
# takes a connection to the cluster to keep: name one if you deploy with `helm template` or Argo CD.
existingSecret: ""

# Secrets that the sites name as files. Each is mounted at /etc/ringcdn-secrets/NAME. Changing this list restarts the pods.
mountedSecrets: []

edge:
  replicas: 3
  # The [[region]] of these nodes. With two copies of each object, the cache stays warm while a pod restarts.
  region:
    name: edge
    replicas: 2
  # The load balancer's address, for the mappers of other regions to hand out.
  publicIp: ""
  # Keep the memory limit an eighth and 100 MiB above memory, and the volume a little larger than disk.
  memory: 512MiB
  disk: 8GiB
  volumeSize: 10Gi
  # A node runs as many workers as its CPU limit allows, or else as the host has processors.
  resources:
    requests: { cpu: 500m, memory: 1Gi }
    limits: { memory: 1Gi }

core:
  enabled: false
  replicas: 2
  region:
    name: core
    replicas: 2
  memory: 512MiB
  disk: 40GiB
  volumeSize: 50Gi
  resources:
    requests: { cpu: 500m, memory: 1Gi }
    limits: { memory: 1Gi }

service:
  type: LoadBalancer
  annotations: {}
  # Opens UDP 443 too. Some load balancers cannot mix it with TCP.
  http3: false
  # How long a pod that stops goes on serving, while the load balancer takes it out.
  stopDelaySeconds: 15
  # How long its transfers then get to finish. It is the file's drain_timeout.
  drainSeconds: 30

serviceMonitor:
  enabled: false
  labels: {}
  interval: 15s

storageClass: ""
clusterDomain: cluster.local
nodeSelector: {}
tolerations: []
podAnnotations: {}
