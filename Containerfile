# The image has the binary, the C library and the authorities' certificates, and no shell.
#
#   docker build -f Containerfile -t ringcdn .
#   podman build --format docker -t ringcdn .      # the OCI format would drop the health check
#
# To use a binary that you have built, run deploy/image/assemble first, and add --build-arg SOURCE=local.
ARG BUILD_IMAGE=docker.io/library/rust:1.95-bookworm
ARG BASE_IMAGE=scratch
ARG SOURCE=compiled

FROM ${BUILD_IMAGE} AS compiled
WORKDIR /source
COPY . .
RUN command -v setcap || (apt-get update -q && apt-get install -qy --no-install-recommends libcap2-bin)
RUN cargo build --release --locked && deploy/image/assemble target/release/ringcdn /image

FROM scratch AS local
COPY target/image /image

FROM ${SOURCE} AS source

FROM ${BASE_IMAGE}
LABEL org.opencontainers.image.title="ringcdn" \
      org.opencontainers.image.description="A whole CDN in one binary and one TOML file" \
      org.opencontainers.image.licenses="MIT OR Apache-2.0"
COPY --from=source /image/root /
COPY --from=source --chown=65532:65532 /image/writable /
USER 65532:65532
WORKDIR /var/lib/ringcdn
# /dev/shm can be written to even where the root file system cannot.
ENV PATH=/usr/bin XDG_STATE_HOME=/var/lib RINGCDN_HEALTH_SOCKET=/dev/shm/ringcdn-health
VOLUME /var/lib/ringcdn
HEALTHCHECK --interval=10s --timeout=5s --start-period=30s CMD ["/usr/bin/ringcdn", "health"]
ENTRYPOINT ["/usr/bin/ringcdn"]
CMD ["up", "--expose"]
