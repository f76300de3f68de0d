version: "2"

linters:
  default: standard
  enable:
    - bodyclose
    - depguard
    - errorlint
    - gocritic
    - gosec
    - misspell
    - modernize
    - noctx
    - nolintlint
    - revive
    - rowserrcheck
    - unconvert
    - unparam
    - usestdlibvars
  settings:
    errcheck:
      check-blank: false
    gosec:
      excludes:
        - G101 # takes any name with "credential" in it for a key
        - G407 # does not know that NewGCMWithRandomNonce makes its own nonce
        - G602 # false alarms on loops that step by two
        - G104 # errcheck's job
        - G115 # conversions of lengths and counts
        - G204 # running the user's command is the product
        - G304 # so is reading the files that they name
      config:
        G302: "0700"
    nolintlint:
      require-explanation: true
      require-specific: true
    # Imports point down only. Each rule lists what a layer must not import.
    depguard:
      rules:
        plumbing:
          files: ["**/internal/{store,seal,ca,egress,sandbox,fault,textfile,notify}/**", "!$test"]
          deny:
            - { pkg: github.com/keyvalet/keyvalet/internal/audit, desc: plumbing knows nothing of the model }
            - { pkg: github.com/keyvalet/keyvalet/internal/identity, desc: plumbing knows nothing of the model }
            - { pkg: github.com/keyvalet/keyvalet/internal/catalog, desc: plumbing knows nothing of the model }
            - { pkg: github.com/keyvalet/keyvalet/internal/vault, desc: plumbing knows nothing of the model }
            - { pkg: github.com/keyvalet/keyvalet/internal/grant, desc: plumbing knows nothing of the model }
        model:
          files: ["**/internal/{store,seal,ca,egress,sandbox,fault,textfile,notify,audit,identity,catalog,vault,grant,people,money,price,oauth,dotenv}/**", "!$test"]
          deny:
            - { pkg: github.com/keyvalet/keyvalet/internal/broker, desc: the pipeline is above the model }
        pipeline:
          files: ["**/internal/**", "!**/internal/{api,app,cli,consent,signin,access}/**", "!$test"]
          deny:
            - { pkg: github.com/keyvalet/keyvalet/internal/consent, desc: the ways to earn a grant are above the pipeline }
            - { pkg: github.com/keyvalet/keyvalet/internal/signin, desc: the ways to earn a grant are above the pipeline }
            - { pkg: github.com/keyvalet/keyvalet/internal/access, desc: the ways to earn a grant are above the pipeline }
        below-api:
          files: ["**/internal/**", "!**/internal/{api,app,cli}/**", "!$test"]
          deny:
            - { pkg: github.com/keyvalet/keyvalet/internal/api, desc: only app and cli are above api }
        below-app:
          files: ["**/internal/**", "!**/internal/{app,cli}/**", "!$test"]
          deny:
            - { pkg: github.com/keyvalet/keyvalet/internal/app, desc: only cli is above app }
            - { pkg: github.com/keyvalet/keyvalet/internal/cli, desc: cli is the top }
        doors:
          files: ["**/internal/api/proxy/**", "!$test"]
          deny:
            - { pkg: github.com/keyvalet/keyvalet/internal/vault, desc: a door touches no secret }
            - { pkg: github.com/keyvalet/keyvalet/internal/egress, desc: a door dials nothing }
        shipped:
          files: ["**/internal/**", "**/cmd/**", "!**/storetest/**", "!$test"]
          deny:
            - { pkg: testing, desc: test code stays out of the binary }
            - { pkg: github.com/keyvalet/keyvalet/internal/entra/entratest, desc: fakes stay out of the binary }
            - { pkg: net/http/httptest, desc: fakes stay out of the binary }
            - { pkg: github.com/keyvalet/keyvalet/internal/access/keeper/keepertest, desc: fakes stay out of the binary }
            - { pkg: github.com/keyvalet/keyvalet/internal/store/storetest, desc: test code stays out of the binary }
  exclusions:
    presets: [std-error-handling]
    rules:
      # Tests hold made-up keys, write to their own folders, and close answers in their clean-up.
      - path: (_test\.go|^bench/|/storetest/|/keepertest/)
        linters: [gosec, noctx, bodyclose, usestdlibvars, unparam]

formatters:
  enable: [gofmt]
