# docs/istio.md says how to publish the two images, and walks through an installation.

filter:
  image: registry.example.com/tenure/filter
  tag: "" # By default, the chart's appVersion. TAG@sha256:DIGEST pins it. A cache or an origin can have its own `tag`.
  pullSecret: "" # A Secret in each plugin's namespace.

istio:
  kind: TrafficExtension # Before Istio 1.30, WasmPlugin.
  # By the cache's name. `settings` are those of docs/settings.md. A `namespace` defaults to the release's.
  caches: {}
  #  gateway:
  #    namespace: istio-system
  #    selector: { istio: ingressgateway }  # Or `targetRefs`, as Istio writes them.
  #    settings: { capacity: 256MiB }
  #  storefront:
  #    selector: { app: storefront }
  #    match: [{ mode: CLIENT, ports: [{ number: 8080 }] }]
  #    sidecar: true  # For leases and fleet purges. The pods then need the token.
  #    settings: { capacity: 64MiB, consistency: split }

  # The origin role, by the service's name. The pods need the token.
  # With a `selector`, `match` defaults to SERVER, which no gateway is. There, say `match: [{ mode: CLIENT }]`.
  origins: {}
  #  catalog:
  #    selector: { app: catalog }
  #    match: [{ mode: SERVER, ports: [{ number: 8080 }] }]

envoyGateway:
  # By the cache's name. Each comes with an EnvoyProxy that puts authorization before the cache.
  # The Gateway must name that in `infrastructure.parametersRef`, or hits skip authorization.
  caches: {}
  #  gateway:
  #    gateway: eg
  #    settings: { capacity: 256MiB }
  #    proxy: {}  # Further keys of the EnvoyProxy's spec. A null removes one of the chart's.
  #               # A purge_token's variable goes in its `provider`, as in examples/envoy-gateway/proxy.yaml.

token:
  # Without one, the chart makes a random token, keeps it through upgrades and an uninstall, and
  # copies it to each namespace that needs it. Tools that only render the chart, such as Argo CD, cannot keep
  # it, so name your own there.
  existingSecret: "" # Its key is `token`. It must be in the release's namespace, and in each whose pods need the token.

# `tenure serve`. A cache that only follows lifetimes does not need it.
sidecar:
  enabled: true
  image: registry.example.com/tenure/sidecar
  tag: "" # By default, the chart's appVersion.
  pullSecret: ""
  replicas: 1 # More need Redis.
  settings: {} # As in docs/settings.md.
  resources:
    requests: { cpu: 100m, memory: 128Mi }
    limits: { memory: 1Gi }
  # A volume for each replica's digest table and large objects. To add or resize it later, first run
  # `kubectl delete statefulset NAME`, since Kubernetes does not let its volumes change.
  disk:
    enabled: false
    size: 12Gi # In Gi or Ti. Objects get 850 MiB of each Gi, and the rest is for the table and the file system.
    storageClassName: ""
  podAnnotations: {}
  podLabels: {}
  nodeSelector: {}
  tolerations: []
  affinity: {}

# A Redis or Valkey that you run. See "Sidecar replicas" in docs/tier.md.
redis:
  url: "" # Without the password, such as rediss://redis.shop.svc:6379
  passwordSecret: { name: "", key: password }
  sentinelPasswordSecret: { name: "", key: password } # Only if the Sentinels' differs from the primary's.
  # A Secret with ca.crt, unless the system's authorities will do. With clientCertificate, also tls.crt and tls.key.
  tlsSecret: ""
  clientCertificate: false

clusterDomain: cluster.local
