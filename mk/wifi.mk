.PHONY: test-wifi

test-wifi: build ## Run the Wi-Fi tests on simulated radios, with hostapd, under Linux 6.1 and 6.12 (KERNELS, RUN)
	@scripts/setup kernels wifi
	CGO_ENABLED=0 go test -trimpath -tags hwsim -c -o build/wifi.test ./test
	for series in $(KERNELS); do \
		SNOOPD_BINARY='$(CURDIR)/build/snoopd' scripts/vm $$series sh -c '/sbin/modprobe mac80211_hwsim radios=0 && exec "$$@"' - \
			build/wifi.test -test.v -test.parallel=12 -test.run='^TestWiFi.*($(value RUN))' || exit; \
	done
