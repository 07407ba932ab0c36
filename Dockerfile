# "docker build ." runs both stages. "make image" builds on the host and runs only
# the second, so that it pulls nothing.
FROM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
RUN make image-files

FROM scratch
COPY --from=build /src/bin/image/root /
COPY --from=build --chown=65532:65532 /src/bin/image/data /data
USER 65532:65532
WORKDIR /data
VOLUME /data
EXPOSE 6379 7512 7400
# Listening beyond loopback takes ZRAFT_PASSWORD, or ZRAFT_INSECURE=true.
ENV PATH=/ ZRAFT_DATA_DIR=/data/node ZRAFT_RESP_ADDR=:6379 ZRAFT_HTTP_ADDR=:7512
ENTRYPOINT ["/zraft"]
CMD ["serve"]
