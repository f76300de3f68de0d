# Three nodes on one PostgreSQL and one Redis, behind nginx. This file has never been run: see docs/install.md.
#
# SECRETS names a folder with the files listed at the end. Keep it outside the checkout:
# the binary embeds all of examples/, and serves it with the manual.
name: keyvalet

x-node: &node
  build: ../..
  restart: unless-stopped
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  stop_grace_period: 1m
  environment:
    KEYVALET_LISTEN: 0.0.0.0:19790
    KEYVALET_ALLOW_REMOTE: "true"
    KEYVALET_TRUSTED_PROXY: 10.0.0.10/32
    KEYVALET_PUBLIC_URL: ${PUBLIC_URL:?set it to the address that clients use}
    KEYVALET_MASTER_KEY_FILE: /run/secrets/master-key
    KEYVALET_OPERATOR_TOKEN_FILE: /run/secrets/operator-token
    KEYVALET_DATABASE_URL_FILE: /run/secrets/database-url
    KEYVALET_REDIS_URL: redis://redis:6379/0
  secrets: [master-key, operator-token, database-url]
  depends_on:
    postgres: { condition: service_healthy }
    redis: { condition: service_started }

services:
  # nginx.conf lists these three addresses.
  node1:
    <<: *node
    networks: { default: { ipv4_address: 10.0.0.11 } }
  node2:
    <<: *node
    networks: { default: { ipv4_address: 10.0.0.12 } }
  node3:
    <<: *node
    networks: { default: { ipv4_address: 10.0.0.13 } }

  nginx:
    image: nginx:stable
    restart: unless-stopped
    ports: ["443:443"]
    volumes: ["./nginx.conf:/etc/nginx/conf.d/default.conf:ro"]
    secrets:
      - { source: tls-cert, target: /etc/keyvalet/tls.crt }
      - { source: tls-key, target: /etc/keyvalet/tls.key }
    networks: { default: { ipv4_address: 10.0.0.10 } }
    depends_on: [node1, node2, node3]

  postgres:
    image: postgres:15
    restart: unless-stopped
    environment:
      POSTGRES_USER: keyvalet
      POSTGRES_PASSWORD_FILE: /run/secrets/database-password
    secrets: [database-password]
    volumes: ["database:/var/lib/postgresql/data"]
    healthcheck:
      # Over TCP, since the server that first fills the folder answers only on its socket.
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, keyvalet]
      interval: 2s
      retries: 30

  redis:
    image: redis:7
    restart: unless-stopped
    command: [redis-server, --save, ""]

networks:
  default:
    ipam:
      config: [{ subnet: 10.0.0.0/24, ip_range: 10.0.0.128/25, gateway: 10.0.0.1 }]

volumes:
  database:

secrets:
  master-key: { file: "${SECRETS:?set it to the folder of secrets}/master-key" }
  operator-token: { file: "${SECRETS}/operator-token" }
  database-password: { file: "${SECRETS}/database-password" }
  database-url: { file: "${SECRETS}/database-url" }
  tls-cert: { file: "${SECRETS}/tls.crt" }
  tls-key: { file: "${SECRETS}/tls.key" }
