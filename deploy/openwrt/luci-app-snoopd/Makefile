# SPDX-License-Identifier: MIT

include $(TOPDIR)/rules.mk

PKG_LICENSE:=MIT

LUCI_TITLE:=Status and settings of snoopd
LUCI_DEPENDS:=+luci-base +snoopd +jsonfilter

include $(TOPDIR)/feeds/luci/luci.mk

# The SDK finds packages by these words: call BuildPackage
