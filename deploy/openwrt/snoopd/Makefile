# SPDX-License-Identifier: MIT

include $(TOPDIR)/rules.mk

PKG_NAME:=snoopd
PKG_VERSION:=0.1.0
PKG_RELEASE:=1

PKG_LICENSE:=MIT
PKG_LICENSE_FILES:=LICENSE

PKG_BUILD_DEPENDS:=golang/host
PKG_BUILD_PARALLEL:=1
PKG_BUILD_FLAGS:=no-mips16

# The source is the checkout that holds this file, at its last commit.
SNOOPD_CHECKOUT:=$(realpath $(CURDIR)/../../..)

GO_PKG:=github.com/snoopd/snoopd
GO_PKG_BUILD_PKG:=$(GO_PKG)/cmd/snoopd
GO_PKG_TAGS:=small
# The binary embeds eBPF objects and completion scripts, which the default leaves out.
GO_PKG_INSTALL_ALL:=1
GO_PKG_LDFLAGS_X:= \
	$(GO_PKG)/internal/cli.version=$(PKG_VERSION) \
	$(GO_PKG)/internal/cli.commit=$(shell git -C $(SNOOPD_CHECKOUT) rev-parse --short HEAD)

include $(INCLUDE_DIR)/package.mk
include $(TOPDIR)/feeds/packages/lang/golang/golang-package.mk

define Package/snoopd
  SECTION:=net
  CATEGORY:=Network
  SUBMENU:=Routing and Redirection
  TITLE:=IGMP and MLD snooping for bridges
  DEPENDS:=$(GO_ARCH_DEPENDS) +kmod-sched-core +kmod-sched-bpf
endef

define Package/snoopd/description
  snoopd sends multicast only to the bridge ports that want it, and finds
  routers with Multicast Router Discovery. The kernel does the forwarding.
endef

define Package/snoopd/conffiles
/etc/config/snoopd
endef

define Build/Prepare
	git -C $(SNOOPD_CHECKOUT) archive HEAD | $(TAR) -x -C $(PKG_BUILD_DIR)
endef

define Package/snoopd/install
	$(call GoPackage/Package/Install/Bin,$(1))
	$(INSTALL_DIR) $(1)/etc/config $(1)/etc/init.d
	$(INSTALL_CONF) ./files/snoopd.config $(1)/etc/config/snoopd
	$(INSTALL_BIN) ./files/snoopd.init $(1)/etc/init.d/snoopd
endef

$(eval $(call GoBinPackage,snoopd))
$(eval $(call BuildPackage,snoopd))
