define BuildPackage
install:
	$$(Build/Prepare)
	test -d $(PKG_BUILD_DIR)/$(GO_PKG_BUILD_PKG:$(GO_PKG)/%=%)
	$$(call Package/$(1)/install,$(ROOT))
endef
