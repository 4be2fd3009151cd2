# Two regions of three nodes, all on this machine. `make run-tier` starts them.
# The other files here come from: tenure tier envoy/tier/topology.yaml --output envoy/tier
origin: http://127.0.0.1:8000
sidecars: [127.0.0.1:7234]
settings:
  capacity: 64MiB
clusters:
  east:
    nodes: [127.0.0.1:8080, 127.0.0.1:8081, 127.0.0.1:8082]
    neighbours: [west]
  west:
    nodes: [127.0.0.1:8083, 127.0.0.1:8084, 127.0.0.1:8085]
    neighbours: [east]
    topics: [{ path: /video/* }]
