# The .deb and the .rpm. packaging/release sets the variables and fills dist/.
name: keyvalet
version: ${VERSION}
arch: ${ARCH}
section: admin
maintainer: The keyvalet maintainers
license: Apache-2.0
description: |-
  Credential broker for API keys
  Keeps API keys, and gives programs narrow, short-lived, capped and
  revocable grants instead.
overrides:
  deb:
    depends: [ca-certificates, passwd]
  rpm:
    depends: [ca-certificates, /usr/sbin/useradd]
contents:
  - { src: dist/keyvalet, dst: /usr/bin/keyvalet }
  - { src: packaging/keyvalet.service, dst: /usr/lib/systemd/system/keyvalet.service }
  - { src: dist/man/*.1.gz, dst: /usr/share/man/man1/ }
  - { src: dist/completion.bash, dst: /usr/share/bash-completion/completions/keyvalet }
  - { src: dist/completion.fish, dst: /usr/share/fish/vendor_completions.d/keyvalet.fish }
  - { src: dist/completion.zsh, dst: /usr/share/zsh/vendor-completions/_keyvalet, packager: deb }
  - { src: dist/completion.zsh, dst: /usr/share/zsh/site-functions/_keyvalet, packager: rpm }
  - { src: LICENSE, dst: /usr/share/doc/keyvalet/copyright, packager: deb }
  - { src: LICENSE, dst: /usr/share/licenses/keyvalet/LICENSE, packager: rpm, type: license }
  - { src: dist/THIRD_PARTY_LICENSES, dst: /usr/share/doc/keyvalet/THIRD_PARTY_LICENSES }
scripts:
  postinstall: packaging/postinstall
  preremove: packaging/preremove
