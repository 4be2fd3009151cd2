# Every option that examples.yaml leaves out.
enabled: true
filter: { tag: "1.2", pullSecret: registry }
istio:
  kind: WasmPlugin
  caches:
    edge:
      namespace: istio-system
      targetRefs: [{ group: gateway.networking.k8s.io, kind: Gateway, name: edge }]
      sidecar: true
      settings: { capacity: 1073741824, purge_token: { env: TENURE_PURGE_TOKEN }, adaptive_ttl: { share: 0 } }
  origins:
    orders: { selector: { app: orders }, tag: "1.1" }
    legacy: { targetRefs: [{ group: gateway.networking.k8s.io, kind: Gateway, name: legacy }] }
envoyGateway:
  caches:
    older:
      gateway: eg
      proxy:
        mergeBackends: null
        concurrency: 2
        filterOrder: [{ name: envoy.filters.http.cors, before: envoy.filters.http.wasm }]
    merged: { gateway: shared, proxy: { mergeGateways: true } }
sidecar:
  pullSecret: registry
  replicas: 3
  settings: { leases: { volume: 2s }, wsmd5: { max_rows: 5000000 } }
  disk: { enabled: true, size: 1Ti, storageClassName: fast }
  podAnnotations: { prometheus.io/scrape: "false" }
  podLabels: { team: web }
  nodeSelector: { pool: cache }
  tolerations: [{ key: cache, operator: Exists }]
redis:
  url: rediss+sentinel://s-0.redis,s-1.redis,s-2.redis/mymaster?server_name=redis
  passwordSecret: { name: redis }
  sentinelPasswordSecret: { name: sentinel }
  tlsSecret: redis-tls
  clientCertificate: true
