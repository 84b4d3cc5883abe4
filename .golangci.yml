version: "2"

run:
  timeout: 15m
  allow-parallel-runners: true
  build-tags: [screenshot, processors, hwsim]

linters:
  default: standard
  enable:
    - copyloopvar
    - durationcheck
    - errname
    - errorlint
    - gocheckcompilerdirectives
    - gocognit
    - gocritic
    - godox
    - intrange
    - misspell
    - modernize
    - nilerr
    - nolintlint
    - predeclared
    - revive
    - sloglint
    - thelper
    - unconvert
    - unparam
    - usetesting
    - wastedassign
  settings:
    gocritic:
      disabled-checks: [appendAssign]
    gocognit:
      min-complexity: 35
    nolintlint:
      require-explanation: true
      require-specific: true
    thelper:
      # A function that takes t is as often the body of a test as a helper.
      test: {begin: false}
      benchmark: {begin: false}
      tb: {begin: false}
  exclusions:
    presets:
      - std-error-handling
    rules:
      # A harness takes parameters for any test, not only for those that exist.
      - path: test/harness_
        linters: [unparam]

formatters:
  enable:
    - gofmt
    - goimports
  settings:
    goimports:
      local-prefixes:
        - github.com/snoopd/snoopd

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
