# Build the image from the Dockerfile, and push it where your nodes can pull it.
image:
  repository: plc-edge
  tag: ""  # by default the chart's appVersion
  pullPolicy: IfNotPresent
imagePullSecrets: []
nameOverride: ""
fullnameOverride: ""

# The connector's configuration file, as text: --set-file configText=plc-edge.yaml
# The chart overrides data_dir and http, and refuses a password or another number of shards in it.
# With neither configText nor config.devices, the release is a demo with simulated PLCs.
# The demo keeps its journal in memory, and an upgrade from a real release to the demo is refused.
configText: ""
# Instead of configText, the same keys as values. `node` is the release's name unless it is given.
# Helm changes some unquoted values without a word: 010 becomes 8, and 0x0A becomes 10. So quote them.
config: {}

# UTF-8 tag lists by file name, for `tags_file`: --set-file 'tagLists.press\.csv=press.csv'
tagLists: {}
# The same in base64, for xlsx and for other encodings. docs/kubernetes.md gives the limits on their size.
tagListsBase64: {}
# An existing ConfigMap with more lists: kubectl create configmap lists --from-file=press.xlsx
tagListsConfigMap: ""

# Before each install and upgrade, a Job runs `plc-edge check` with the new image and the new files.
check:
  enabled: true
  timeoutSeconds: 240

# The container's time zone, such as Asia/Tokyo. Sharp's `set_clock` needs it. By default it is UTC.
timeZone: ""

# Pods that share the configuration's links. Read docs/kubernetes.md before changing it.
shards: 1
# Run no pods, and keep their volumes. This is the first step of a change of shards.
stopped: false

mqtt:
  # An existing Secret with the broker's credentials. Leave a key empty if the Secret does not have it.
  credentials:
    existingSecret: ""
    usernameKey: username
    passwordKey: password
  # An existing Secret with certificates. Leave a key empty if the Secret does not have it.
  tls:
    existingSecret: ""
    caKey: ca.crt
    certKey: ""  # tls.crt for a client certificate
    keyKey: ""  # tls.key
# The same two keys for each output of the configuration, by its name:
#   cloud: {tls: {existingSecret: aws, caKey: "", certKey: tls.crt, keyKey: tls.key}}
outputs: {}

http:
  port: 9108
  page: true  # the status page has no login, and shows live values to whoever can reach the port

persistence:
  enabled: true  # without it, the journal is lost with the pod
  size: 1Gi  # docs/kubernetes.md says how to change it later
  storageClass: ""

# For a fixed source port, or PLCs that accept one address: no NAT, and one shard on each node.
hostNetwork: false

serial:
  # Ports of the node, such as /dev/ttyUSB0. Kubernetes opens them only to a privileged container.
  # To stay unprivileged, leave this empty and ask a device plugin for the port under resources.limits.
  devices: []
  # The group that owns the ports on the node: dialout is 20 on Debian and 18 on Fedora.
  group: null

# A Service for each listening link, such as {name: press, port: 5000, protocol: TCP, shard: 0, type: LoadBalancer}.
listeners: []

resources:
  requests: {cpu: 100m, memory: 96Mi}
  limits: {memory: 384Mi}

podSecurityContext:
  runAsNonRoot: true
  runAsUser: 10001
  runAsGroup: 10001
  fsGroup: 10001
  fsGroupChangePolicy: OnRootMismatch  # or the journal would look like a copy at each start, and begin a new epoch
  seccompProfile: {type: RuntimeDefault}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}

startupProbe: {periodSeconds: 2, failureThreshold: 150}
livenessProbe: {periodSeconds: 10, timeoutSeconds: 5, failureThreshold: 3}
readinessProbe: {periodSeconds: 5, timeoutSeconds: 5}

nodeSelector: {}
tolerations: []
affinity: {}
priorityClassName: ""
podAnnotations: {}
podLabels: {}
extraEnv: []

serviceMonitor:
  enabled: false
  interval: 30s
  labels: {}
prometheusRule:
  enabled: false
  labels: {}
grafanaDashboard:
  enabled: false
  labels: {grafana_dashboard: "1"}
networkPolicy:
  enabled: false
  httpFrom: []  # who may reach the metrics and the page; by default, pods of this namespace
  listenersFrom: []  # who may reach the listeners; by default anyone, since `peers` checks them
  egress: []  # rules for the broker and the PLCs, to which DNS is added; by default all egress is allowed

demo:
  brokerImage: eclipse-mosquitto:2.0
