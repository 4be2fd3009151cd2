# What cache.yaml needs of the Envoy pods. Make the token first, and then name this resource in the Gateway:
#
#   kubectl --namespace envoy-gateway-system create secret generic tenure \
#     --from-literal purge-token="$(openssl rand -hex 32)"
#   kubectl patch gateway eg --type merge --patch \
#     '{"spec":{"infrastructure":{"parametersRef":{"group":"gateway.envoyproxy.io","kind":"EnvoyProxy","name":"tenure"}}}}'
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: EnvoyProxy
metadata:
  name: tenure
  namespace: default
spec:
  # By default these three come after wasm filters, where a hit never reaches them.
  # Add envoy.filters.http.geoip at the top if your authorization rules use it.
  filterOrder:
    - { name: envoy.filters.http.rbac, before: envoy.filters.http.wasm }
    - { name: envoy.filters.http.local_ratelimit, before: envoy.filters.http.wasm }
    - { name: envoy.filters.http.ratelimit, before: envoy.filters.http.wasm }
  # Otherwise a rule's weighted backends are one cluster, and whichever answers first fills the cache for all.
  # Before Envoy Gateway 1.9, or with mergeGateways, leave it out and see docs/istio.md.
  mergeBackends: {}
  provider:
    type: Kubernetes
    kubernetes:
      envoyDeployment:
        container:
          env:
            - name: TENURE_PURGE_TOKEN
              valueFrom:
                secretKeyRef: { name: tenure, key: purge-token, optional: true }
          resources:
            requests: { cpu: 100m, memory: 1Gi }
  bootstrap:
    type: Merge
    value: |
      # Turns the cache's name into a Prometheus label, as the dashboard expects.
      stats_config:
        stats_tags: [{ tag_name: cache, regex: '^wasmcustom\.tenure\.(cache\.(.+?)\.)' }]
