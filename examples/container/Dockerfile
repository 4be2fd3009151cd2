# The sidecar, from the `tenure` binary in the build context. In a checkout, after `make build`:
#
#   docker build --file examples/container/Dockerfile --tag registry.example.com/tenure/sidecar:0.1.0 dist
#
# In an unpacked release, the context is `.`. The base needs a C library at least as new as the binary's.
FROM gcr.io/distroless/cc-debian13:nonroot
COPY tenure /usr/local/bin/tenure
USER 65532:65532
EXPOSE 7234
# Beyond loopback the sidecar starts only with a token: set TENURE_TOKEN.
ENTRYPOINT ["/usr/local/bin/tenure", "serve", "--listen", "0.0.0.0:7234"]
