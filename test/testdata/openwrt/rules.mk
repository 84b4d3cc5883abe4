# This tree stands in for OpenWrt's SDK, just far enough to run the package's own recipes.
INCLUDE_DIR := $(TOPDIR)/include
INSTALL_DIR := install -d -m 755
INSTALL_BIN := install -m 755
INSTALL_CONF := install -m 600
TAR := tar
