#!/bin/sh
# Stands in for the two functions of OpenWrt's /lib/functions.sh that packages call.

# tell gives actions to the init scripts in the package's list of files.
tell() {
	root=${IPKG_INSTROOT-}
	grep -hs ^/etc/init.d/ "$root/usr/lib/opkg/info/${pkgname?}.list" "$root/lib/apk/packages/$pkgname.list" | while read -r script; do
		for action; do sh "$root/etc/rc.common" "$root$script" "$action"; done
	done
}

default_postinst() {
	[ "${PKG_UPGRADE-}" = 1 ] || tell enable
	[ -n "${IPKG_INSTROOT-}" ] || tell start
}

default_prerm() {
	[ "${PKG_UPGRADE-}" = 1 ] || tell disable
	[ -n "${IPKG_INSTROOT-}" ] || tell stop
}
