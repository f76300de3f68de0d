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
    # The folders under internal/ are layers, and imports point down this list only:
    #   cli, app, api, earn, proto, gate, model, outside, base
    # Each layer's rule denies every package under internal/ but those of the layer itself and of the layers below it.
    depguard:
      rules:
        app:
          files: ["**/internal/app/**", "!$test"]
          list-mode: lax
          deny:
            - { pkg: github.com/keyvalet/keyvalet/internal/, desc: app may import only the layers below it }
          allow:
            - github.com/keyvalet/keyvalet/internal/app
            - github.com/keyvalet/keyvalet/internal/api
            - github.com/keyvalet/keyvalet/internal/earn
            - github.com/keyvalet/keyvalet/internal/proto
            - github.com/keyvalet/keyvalet/internal/gate
            - github.com/keyvalet/keyvalet/internal/model
            - github.com/keyvalet/keyvalet/internal/outside
            - github.com/keyvalet/keyvalet/internal/base
        api:
          files: ["**/internal/api/**", "!$test"]
          list-mode: lax
          deny:
            - { pkg: github.com/keyvalet/keyvalet/internal/, desc: api may import only the layers below it }
          allow:
            - github.com/keyvalet/keyvalet/internal/api
            - github.com/keyvalet/keyvalet/internal/earn
            - github.com/keyvalet/keyvalet/internal/proto
            - github.com/keyvalet/keyvalet/internal/gate
            - github.com/keyvalet/keyvalet/internal/model
            - github.com/keyvalet/keyvalet/internal/outside
            - github.com/keyvalet/keyvalet/internal/base
        earn:
          files: ["**/internal/earn/**", "!$test"]
          list-mode: lax
          deny:
            - { pkg: github.com/keyvalet/keyvalet/internal/, desc: earn may import only the layers below it }
          allow:
            - github.com/keyvalet/keyvalet/internal/earn
            - github.com/keyvalet/keyvalet/internal/proto
            - github.com/keyvalet/keyvalet/internal/gate
            - github.com/keyvalet/keyvalet/internal/model
            - github.com/keyvalet/keyvalet/internal/outside
            - github.com/keyvalet/keyvalet/internal/base
        proto:
          files: ["**/internal/proto/**", "!$test"]
          list-mode: lax
          deny:
            - { pkg: github.com/keyvalet/keyvalet/internal/, desc: proto may import only the layers below it }
          allow:
            - github.com/keyvalet/keyvalet/internal/proto
            - github.com/keyvalet/keyvalet/internal/gate
            - github.com/keyvalet/keyvalet/internal/model
            - github.com/keyvalet/keyvalet/internal/outside
            - github.com/keyvalet/keyvalet/internal/base
        gate:
          files: ["**/internal/gate/**", "!$test"]
          list-mode: lax
          deny:
            - { pkg: github.com/keyvalet/keyvalet/internal/, desc: gate may import only the layers below it }
          allow:
            - github.com/keyvalet/keyvalet/internal/gate
            - github.com/keyvalet/keyvalet/internal/model
            - github.com/keyvalet/keyvalet/internal/outside
            - github.com/keyvalet/keyvalet/internal/base
        model:
          files: ["**/internal/model/**", "!$test"]
          list-mode: lax
          deny:
            - { pkg: github.com/keyvalet/keyvalet/internal/, desc: model may import only the layers below it }
          allow:
            - github.com/keyvalet/keyvalet/internal/model
            - github.com/keyvalet/keyvalet/internal/outside
            - github.com/keyvalet/keyvalet/internal/base
        outside:
          files: ["**/internal/outside/**", "!$test"]
          list-mode: lax
          deny:
            - { pkg: github.com/keyvalet/keyvalet/internal/, desc: outside may import only the layers below it }
          allow:
            - github.com/keyvalet/keyvalet/internal/outside
            - github.com/keyvalet/keyvalet/internal/base
        base:
          files: ["**/internal/base/**", "!$test"]
          list-mode: lax
          deny:
            - { pkg: github.com/keyvalet/keyvalet/internal/, desc: base may import only the layers below it }
          allow:
            - github.com/keyvalet/keyvalet/internal/base
        no-protocol-in-the-gate:
          files: ["**/internal/gate/**", "!$test"]
          deny:
            - { pkg: net/http, desc: the gate knows no protocol }
        doors:
          files: ["**/internal/api/proxy/**", "!$test"]
          deny:
            - { pkg: github.com/keyvalet/keyvalet/internal/model/vault, desc: a door touches no secret }
            - { pkg: github.com/keyvalet/keyvalet/internal/base/egress, desc: a door dials nothing }
        shipped:
          files: ["**/internal/**", "**/cmd/**", "!**/storetest/**", "!$test"]
          deny:
            - { pkg: testing, desc: test code stays out of the binary }
            - { pkg: github.com/keyvalet/keyvalet/internal/outside/entra/entratest, desc: fakes stay out of the binary }
            - { pkg: net/http/httptest, desc: fakes stay out of the binary }
            - { pkg: github.com/keyvalet/keyvalet/internal/outside/keeper/keepertest, desc: fakes stay out of the binary }
            - { pkg: github.com/keyvalet/keyvalet/internal/base/store/storetest, desc: test code stays out of the binary }
  exclusions:
    presets: [std-error-handling]
    rules:
      # Tests hold made-up keys, write to their own folders, and close answers in their clean-up.
      - path: (_test\.go|^bench/|/storetest/|/keepertest/)
        linters: [gosec, noctx, bodyclose, usestdlibvars, unparam]

formatters:
  enable: [gofmt]
