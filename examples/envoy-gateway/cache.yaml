# A cache on every route of the Gateway `eg`. Apply proxy.yaml with it: by default a hit would skip authorization.
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: EnvoyExtensionPolicy
metadata:
  name: tenure
  namespace: default
spec:
  targetRefs:
    - { group: gateway.networking.k8s.io, kind: Gateway, name: eg }
  wasm:
    - name: tenure
      code:
        type: Image
        image:
          url: registry.example.com/tenure/filter:0.1.0
      failOpen: true # If the filter fails, requests go to the origin.
      env:
        hostKeys: [TENURE_PURGE_TOKEN]
      config:
        name: gateway
        on_invalid_settings: bypass # After a mistake below, requests pass uncached instead of failing.
        capacity: 256MiB
        purge_token: { env: TENURE_PURGE_TOKEN }
