# Values for which the chart says what the files in examples/ say.
istio:
  caches:
    gateway:
      namespace: istio-system
      selector: { istio: ingressgateway }
      settings: { capacity: 256MiB }
    storefront:
      selector: { app: storefront }
      match: [{ mode: CLIENT, ports: [{ number: 8080 }] }]
      sidecar: true
      settings:
        capacity: 64MiB
        consistency: split
        rules:
          - { match: { host: catalog }, credentials: partition }
          - { match: { host: catalog.shop }, credentials: partition }
          - { match: { host: catalog.shop.svc* }, credentials: partition }
          - bypass: true
  origins:
    catalog:
      selector: { app: catalog }
      match: [{ mode: SERVER, ports: [{ number: 8080 }] }]
envoyGateway:
  caches:
    edge:
      namespace: default
      gateway: eg
      settings: { name: gateway, capacity: 256MiB, purge_token: { env: TENURE_PURGE_TOKEN } }
