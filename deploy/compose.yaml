# The plugin is on one network, which has no way out. docs/deployment.md has the commands.
# There is no control API: the plugin could reach any port of the keylease container.
services:
  keylease:
    build: {context: .., dockerfile: deploy/Dockerfile}
    environment:
      GITHUB_TOKEN: ${GITHUB_TOKEN:?the real token, for the proxy alone}
    volumes:
      - ./config:/etc/keylease:ro
      - state:/var/lib/keylease
    networks: [sandbox, outside]
    # It stands between two networks, and must not route between them.
    sysctls: {net.ipv4.ip_forward: 0}
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    stop_grace_period: 40s

  plugin:
    profiles: [plugin]
    image: ${PLUGIN_IMAGE:-curlimages/curl}
    environment:
      GITHUB_TOKEN: keylease-placeholder-github
      HTTPS_PROXY: http://run:${CONTEXT:-}@keylease:8080
      https_proxy: http://run:${CONTEXT:-}@keylease:8080
      http_proxy: http://run:${CONTEXT:-}@keylease:8080
      NODE_USE_ENV_PROXY: "1"
      SSL_CERT_FILE: /ca.pem
      CURL_CA_BUNDLE: /ca.pem
      NODE_EXTRA_CA_CERTS: /ca.pem
      REQUESTS_CA_BUNDLE: /ca.pem
    volumes:
      - ./ca.pem:/ca.pem:ro
    networks: [sandbox]
    # The proxy resolves names. Docker would otherwise forward the plugin's own lookups.
    dns: [127.0.0.1]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]

networks:
  sandbox:
    internal: true
    # Without this the host has an address on the network, and its services are in the plugin's reach.
    driver_opts: {com.docker.network.bridge.inhibit_ipv4: "true"}
  outside: {}

volumes:
  state: {}
