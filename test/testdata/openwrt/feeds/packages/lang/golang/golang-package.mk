GoPackage/Package/Install/Bin = install -D $(BINARY) $(1)/usr/bin/snoopd
