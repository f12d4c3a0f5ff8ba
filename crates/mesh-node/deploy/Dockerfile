# From the top of a checkout: docker build -f crates/mesh-node/deploy/Dockerfile -t mesh:0.1.0 .

FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo build --profile dist --locked --package mesh-node --bin mesh

FROM debian:bookworm-slim
RUN groupadd --gid 10001 mesh \
    && useradd --uid 10001 --gid 10001 --no-create-home --shell /usr/sbin/nologin mesh \
    && install -d -o 10001 -g 10001 -m 0700 /var/lib/mesh
COPY --from=build /src/target/dist/mesh /usr/local/bin/mesh
COPY crates/mesh-node/deploy/node.yaml /etc/mesh/node.yaml
# By number, so that Kubernetes can tell that it is not root.
USER 10001:10001
VOLUME /var/lib/mesh
EXPOSE 4433/udp 8443/tcp
ENTRYPOINT ["mesh"]
CMD ["run", "--config", "/etc/mesh/node.yaml"]
