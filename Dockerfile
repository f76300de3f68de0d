# The broker alone, as an account with no privileges. This file has never been built: see docs/install.md.
FROM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
RUN CGO_ENABLED=0 go build -trimpath -ldflags='-s -w' -o /image/usr/bin/keyvalet ./cmd/keyvalet \
 && install -D -m 0644 /etc/ssl/certs/ca-certificates.crt /image/etc/ssl/certs/ca-certificates.crt \
 && install -d -m 1777 /image/tmp \
 && install -d -m 0700 -o 65532 -g 65532 /image/data

FROM scratch
COPY --from=build /image/ /
USER 65532:65532
ENV KEYVALET_DATA_DIR=/data KEYVALET_KEYRING=false
VOLUME /data
EXPOSE 19790
ENTRYPOINT ["/usr/bin/keyvalet"]
CMD ["serve"]
