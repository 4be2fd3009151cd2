# tenure serve --config examples/package-mirror/sidecar.yaml
data_dir: package-cache
disk_capacity: 20GiB
# The same as in envoy.yaml. The sidecar contacts no other host.
mirrors:
  - [http://mirror-a.example.com/debian/, http://mirror-b.example.com/debian/]
