# The origin role in each `catalog` pod: it grants leases on reads, and revokes them on writes.
# Needs sidecar.yaml, and token-patch.yaml on the catalog's Deployment.
apiVersion: extensions.istio.io/v1alpha1
kind: TrafficExtension
metadata:
  name: tenure-catalog
  namespace: shop
spec:
  selector:
    matchLabels:
      app: catalog
  match:
    - mode: SERVER
      ports: [{ number: 8080 }] # The port that the application binds.
  phase: STATS
  wasm:
    url: oci://registry.example.com/tenure/filter:0.1.0
    # Never FAIL_OPEN: a write that skipped this filter would leave the caches' leases standing.
    failStrategy: FAIL_RELOAD
    vmConfig:
      env: [{ name: TENURE_TOKEN, valueFrom: HOST }]
    pluginConfig:
      name: catalog
      on_invalid_settings: bypass # After a mistake below, no lease is granted and no request fails.
      role: origin
      sidecar:
        cluster: outbound|7234||tenure.shop.svc.cluster.local
        token: { env: TENURE_TOKEN }
