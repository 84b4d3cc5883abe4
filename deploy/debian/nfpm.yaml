# scripts/dist sets the variables, and puts the generated files in $STAGE.
name: snoopd
arch: ${DEB_ARCH}
version: ${DEB_VERSION}
version_schema: none
section: net
priority: optional
maintainer: The snoopd authors
description: |
  IGMP and MLD snooping for Linux bridges
  snoopd sends multicast only to the ports that want it, and finds routers
  with Multicast Router Discovery. The kernel bridge does the forwarding.
  It needs Linux 6.1 or later.

contents:
  - {src: "${STAGE}/snoopd", dst: /usr/bin/snoopd, expand: true, file_info: {mode: 0755}}
  # No conffile: dpkg would replace an unedited one, and change which bridges are served. postinst copies it.
  - {src: deploy/snoopd.toml, dst: /usr/share/snoopd/snoopd.toml, file_info: &plain {mode: 0644}}
  - {src: deploy/systemd/snoopd.service, dst: /usr/lib/systemd/system/snoopd.service, file_info: *plain}
  - {src: LICENSE, dst: /usr/share/doc/snoopd/copyright, file_info: *plain}
  - {src: "${STAGE}/snoopd.8.gz", dst: /usr/share/man/man8/snoopd.8.gz, expand: true, file_info: *plain}
  - {src: "${STAGE}/bash", dst: /usr/share/bash-completion/completions/snoopd, expand: true, file_info: *plain}
  - {src: "${STAGE}/fish", dst: /usr/share/fish/vendor_completions.d/snoopd.fish, expand: true, file_info: *plain}
  - {src: "${STAGE}/zsh", dst: /usr/share/zsh/vendor-completions/_snoopd, expand: true, file_info: *plain}

scripts:
  postinstall: deploy/debian/postinst
  preremove: deploy/debian/prerm
  postremove: deploy/debian/postrm
